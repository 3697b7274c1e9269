"""Saves a model together with what its erasures mean for the files beside it."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from cdlkeras.data.facts import Ledger
from cdlkeras.errors import CDLError
from cdlkeras.recommending.shared_state import SharedState
from cdlkeras.storage import archive
from cdlkeras.storage.beside import checkpoints_of, previous_of
from cdlkeras.storage.changes import Change, erasures_in
from cdlkeras.storage.commit import Commit, committing
from cdlkeras.storage.journal import journal_of
from cdlkeras.system import PathLike


def changing_files_of(model: PathLike) -> AbstractContextManager[Commit]:
    """Start a commit that any save of this model, or of its copy for rollback, joins."""
    return committing(model, previous_of(model))


@contextmanager
def erasing_beside(model: PathLike, ledger: Ledger) -> Iterator[None]:
    """Commit the block's save with the same erasures in the journal and the copy for rollback."""
    with changing_files_of(model) as commit:
        yield
        if not ledger.erased:
            return
        for checkpoint in checkpoints_of(model):
            commit.remove(checkpoint)
        journal = journal_of(model, True)
        if journal:
            commit.scrub(journal, erasures_in(ledger))
        _erase_from_previous(commit, model, ledger)


def _erase_from_previous(commit: Commit, model: PathLike, ledger: Ledger) -> None:
    source = commit.upcoming(previous_of(model))
    if source is None:
        return
    try:
        learned, network = archive.read(source)
    except CDLError as error:
        warnings.warn(f"{model} is saved, but erased users remain. {error}", stacklevel=5)
        return
    if ledger.erased.items() <= learned.data.ledger.erased.items():
        return
    previous = SharedState(learned)
    previous.intake.make(lambda _: Change(erasures=erasures_in(ledger)))
    with previous.reading() as state:
        network.write(previous_of(model), state.learned())
