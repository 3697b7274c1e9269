"""A commit's hidden folders on the disk, and how any process brings one to its end.

A stage lies beside the files that it will change. It holds their drafts and a plan. One mark in a
commit's first stage decides all: with it every plan is carried out, however often that has to be
begun again, and without it the stages are deleted.
"""

import json
import logging
import os
import shutil
import stat
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from cdlkeras.errors import CDLError
from cdlkeras.storage.changes import Change
from cdlkeras.storage.journal import Cursor, Journal, JournalError
from cdlkeras.storage.locks import taking_over

PREFIX = ".cdlkeras-"
DRAFTS = "new"
_REMOVED = "old"
_PLAN = "plan.json"
_FOLDERS = "folders.json"  # where all of the commit's stages are
_MARK = "committed"
_log = logging.getLogger("cdlkeras")


class Plan(NamedTuple):
    """What to do in one folder, in this order. Files go by their names alone.

    Attributes:
        journal_steps: Each is a journal's name, an action, and what that needs.
    """

    removed: list[str]
    replaced: list[str]
    journal_steps: list[tuple[str, str, Any]]


def sync(path: Path) -> None:
    """Bring a file to the disk, or a folder with all that it holds."""
    if not path.is_dir():
        with path.open("r+b" if os.name == "nt" else "rb") as file:
            os.fsync(file.fileno())
        return
    for entry in path.iterdir():
        sync(entry)
    sync_names(path)


def sync_names(folder: Path) -> None:
    """Bring a folder's own entries to the disk, where the system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def note_others(stage: Path, all_stages: list[Path]) -> None:
    """Write where a commit's stages are. The paths still hold if a parent is moved."""
    folders = [os.path.relpath(other.parent, stage.parent) for other in all_stages]
    draft = stage / f"{_FOLDERS}.draft"
    draft.write_text(json.dumps(folders))
    draft.replace(stage / _FOLDERS)


def mark_committed(plans: dict[Path, Plan]) -> None:
    """Bring all stages to the disk, and then the mark."""
    for stage, plan in plans.items():
        (stage / _PLAN).write_text(json.dumps(plan))
        (stage / _REMOVED).mkdir()
        for name in {_PLAN, _FOLDERS, DRAFTS} & set(os.listdir(stage)):
            sync(stage / name)
        sync_names(stage)
        sync_names(stage.parent)
    first = next(iter(plans))
    (first / _MARK).touch()
    sync_names(first)


def finish(stages: list[Path]) -> None:
    """Carry out a commit if it has its mark, and delete its stages."""
    first = stages[0]
    if (first / _MARK).exists():
        plans = {stage: Plan(*json.loads((stage / _PLAN).read_text())) for stage in stages}
        try:
            for stage, plan in plans.items():
                _change_files(stage, plan)
        except (OSError, JournalError) as error:
            raise CDLError(
                f"A change to the files in {first.parent} is half done: {error}. Mend that, and "
                "the next command that may write there completes it."
            ) from error
        if not all(_change_journals(stage, plan) for stage, plan in plans.items()):
            return
        (first / _MARK).unlink()
        sync_names(first)
    for stage in reversed(stages):
        shutil.rmtree(stage, ignore_errors=True)


def _change_files(stage: Path, plan: Plan) -> None:
    """Do those steps that are not yet done. None needs room on the disk."""
    folder = stage.parent
    journals = [name for name, action, _ in plan.journal_steps if action == "replace"]
    for name in map(os.path.basename, plan.removed):
        if os.path.lexists(folder / name) and not os.path.lexists(stage / _REMOVED / name):
            (folder / name).rename(stage / _REMOVED / name)
    for name in sorted(map(os.path.basename, plan.replaced)):
        draft = stage / DRAFTS / name
        if draft.exists() and name in journals:
            Journal(folder / name).replace_with(draft)
        elif draft.exists():
            draft.replace(folder / name)
    sync_names(folder)


def _change_journals(stage: Path, plan: Plan) -> bool:
    """Do the steps that may be repeated. Returns False if one should be tried again."""
    for name, action, details in plan.journal_steps:
        journal = Journal(stage.parent / os.path.basename(name))
        try:
            if action == "append":
                journal.append(Change.from_json(details))
            elif action == "scrub" and journal.path.exists():
                journal.scrub(Change.from_json(details).erasures)
            elif action == "shorten" and journal.path.exists():
                cursor, kept = details
                journal.shorten(Cursor(*cursor), set(kept))
        except JournalError as error:
            what = "erased users remain" if action == "scrub" else "its journal is not up to date"
            later = "" if error.is_lasting else " The next command tries again."
            warnings.warn(f"The model is saved, but {what}. {error}{later}", stacklevel=2)
            if not error.is_lasting:
                return False
    return True


def finish_abandoned(folder: Path) -> None:
    """Finish the commits that killed processes left in a folder, and wait for any that is due."""
    for stage in folder.glob(f"{PREFIX}*/"):
        try:
            if _is_trusted(stage):
                _finish_if_abandoned(stage)
        except FileNotFoundError:  # its maker has just finished
            continue
        except OSError as error:
            if os.path.exists(stage / _MARK):
                raise CDLError(
                    f"A change to the files in {folder} is half done, and cannot be completed: "
                    f"{error.strerror}. Run any command on the model as its owner."
                ) from error
            if os.access(folder, os.W_OK, effective_ids=os.name == "posix"):
                warnings.warn(
                    f"Cannot remove {stage}: {error.strerror}. Unless a command is running, "
                    "delete it.",
                    stacklevel=2,
                )


def _finish_if_abandoned(stage: Path) -> None:
    first = _stages_of(stage)[0]
    with taking_over(first, wait=(first / _MARK).exists()) as is_ours:
        if not is_ours:
            return
        if (first / _MARK).exists():
            _log.warning("Completing a change in %s whose command was stopped", first.parent)
        finish(_stages_of(first))


def _stages_of(stage: Path) -> list[Path]:
    """Find those of a commit's stages that are still there. They all have one name."""
    if not (stage / _FOLDERS).exists():
        return [stage]
    folders = json.loads((stage / _FOLDERS).read_text())
    stages = [(stage.parent / folder).resolve() / stage.name for folder in folders]
    return [one for one in stages if one.is_dir() and _is_trusted(one)] or [stage]


def _is_trusted(stage: Path) -> bool:
    """In a folder such as /tmp, another account's plan must not act on our files."""
    is_shared = stage.parent.stat().st_mode & stat.S_ISVTX
    return not (stage.is_symlink() or (is_shared and stage.stat().st_uid != os.geteuid()))
