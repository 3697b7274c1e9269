"""The one way to change files: all of them or none, wherever the process is stopped.

with committing(model, previous) as commit:
    write(commit.draft(model))
    commit.remove(previous)
"""

import os
import shutil
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from cdlkeras.storage import stages
from cdlkeras.storage.changes import Change, Erasure
from cdlkeras.storage.journal import Cursor, Journal
from cdlkeras.storage.locks import new_name, owning
from cdlkeras.storage.stages import DRAFTS, Plan
from cdlkeras.system import PathLike


class Commit:
    """Collects changes to files and to journals. None shows until all are ready."""

    def __init__(self, covered: Collection[Path], held: ExitStack) -> None:
        self.covered = covered
        self._held = held
        self._name = new_name(stages.PREFIX)
        self._plans: dict[Path, Plan] = {}  # by stage

    def draft(self, target: PathLike, follow_link: bool = True) -> Path:
        """Return where to write a file or a folder that is to replace `target`."""
        path = Path(target).resolve() if follow_link else Path(target)
        stage, plan = self._stage_in(path.parent)
        if path.name not in plan.replaced:
            plan.replaced.append(path.name)
        if path.is_dir():  # which no rename replaces
            plan.removed.append(path.name)
        draft = stage / DRAFTS / path.name
        draft.unlink(missing_ok=True)  # an earlier one may still be mapped
        return draft

    def remove(self, target: PathLike) -> None:
        """Have a file or a folder removed, if there is one."""
        path = Path(target)
        if os.path.lexists(path):
            self._stage_in(path.parent)[1].removed.append(path.name)

    def upcoming(self, target: PathLike) -> Path | None:
        """Find what a file is to be: its draft, or itself as it is. None if there is to be none."""
        path = Path(target).resolve()
        stage = path.parent / self._name
        plan = self._plans.get(stage, Plan([], [], []))
        if path.name in plan.replaced:
            return stage / DRAFTS / path.name
        return path if path.exists() and path.name not in plan.removed else None

    def scratch(self, folder: PathLike) -> Path:
        """Make an empty folder within that one, which is deleted with the commit."""
        path = self._stage_in(Path(folder))[0] / new_name("scratch-")
        path.mkdir()
        return path

    def leave_trace(self, folder: Path) -> None:
        """Let a command that looks only in another folder find this commit too, if it is killed."""
        if os.access(folder, os.W_OK, effective_ids=os.name == "posix"):
            self._stage_in(folder)

    # Journals

    def draft_journal(self, journal: Journal) -> Path:
        """Return where to write a journal that is to replace this one."""
        self._in_journal(journal, "replace", None)
        return self.draft(journal.path)

    def append(self, journal: Journal, change: Change) -> None:
        """Have an entry added."""
        self._in_journal(journal, "append", change.to_json())

    def scrub(self, journal: Journal, erasures: list[Erasure]) -> None:
        """Have erased users taken out of its entries."""
        self._in_journal(journal, "scrub", Change(erasures=erasures).to_json())

    def shorten(self, journal: Journal, cursor: Cursor, kept: Collection[int]) -> None:
        """Have the entries taken out that a model now holds: see `Journal.shorten`."""
        self._in_journal(journal, "shorten", [cursor, sorted(kept)])

    def _in_journal(self, journal: Journal, action: str, details: object) -> None:
        path = journal.path.resolve()
        self._stage_in(path.parent)[1].journal_steps.append((path.name, action, details))

    def _stage_in(self, folder: Path) -> tuple[Path, Plan]:
        stage = folder.resolve() / self._name
        if stage not in self._plans:
            stages.finish_abandoned(stage.parent)
            others = list(self._plans)
            # The others learn of it first, so that it is found even if we are killed.
            for other in others:
                stages.note_others(other, [*others, stage])
            self._plans[stage] = Plan([], [], [])
            self._held.enter_context(owning(stage))
            with suppress(OSError, AttributeError):  # so that the folder's owner can finish it
                os.chown(stage, folder.stat().st_uid, -1)
            (stage / DRAFTS).mkdir()
            if others:
                stages.note_others(stage, [*others, stage])
        return stage, self._plans[stage]

    def decide(self) -> None:
        """Pass the point from which the changes will be made."""
        steps = sum(len(own_steps) for plan in self._plans.values() for own_steps in plan)
        drafts = {
            stage / DRAFTS / name: stage.parent / name
            for stage, plan in self._plans.items()
            for name in plan.replaced
        }
        for draft, target in drafts.items():
            if target.is_file():
                own_like(target, draft)
        if steps == len(drafts) == 1:  # one rename needs no plan
            ((draft, target),) = drafts.items()
            stages.sync(draft)
            draft.replace(target)
            stages.sync_names(target.parent)
        elif steps:
            stages.mark_committed(self._plans)

    def finish(self) -> None:
        """Make the changes if they were decided on, and clear the rest away."""
        if self._plans:
            stages.finish(list(self._plans))


_under_way: ContextVar[Commit | None] = ContextVar("commit", default=None)


@contextmanager
def committing(*targets: PathLike) -> Iterator[Commit]:
    """Make the block's changes if it succeeds. Within it, a commit of one of `targets` joins it."""
    paths = [Path(target).resolve() for target in targets]
    outer = _under_way.get()
    if outer and paths[0] in outer.covered:
        yield outer
        return
    with ExitStack() as held:
        commit = Commit(paths, held)
        held.callback(_under_way.reset, _under_way.set(commit))
        try:
            yield commit
            commit.decide()
        finally:
            commit.finish()


def own_like(example: PathLike, path: PathLike) -> None:
    """Give a file another's mode and owner, so that a command under sudo locks nobody out."""
    status = os.stat(example)
    with suppress(OSError, AttributeError):  # only root may, and Windows cannot
        os.chown(path, status.st_uid, status.st_gid)
    with suppress(PermissionError):  # it is someone else's already
        shutil.copymode(example, path)
