"""Takes a saved model's erased users out of the files beside it."""

import warnings
from pathlib import Path

from cdlkeras.data.facts import Ledger
from cdlkeras.errors import CDLError
from cdlkeras.recommending.shared_state import SharedState
from cdlkeras.storage import archive
from cdlkeras.storage.beside import checkpoints_of, previous_of
from cdlkeras.storage.changes import Change, erasures_in
from cdlkeras.storage.journal import journal_of
from cdlkeras.system import PathLike


def erase_beside(model: PathLike, ledger: Ledger) -> None:
    """Apply the erasures to the journal and to the copy for rollback, and drop any checkpoint."""
    if not ledger.erased:
        return
    for checkpoint in checkpoints_of(model):
        checkpoint.unlink(missing_ok=True)
    for erase in (_from_journal, _from_previous):
        try:
            erase(Path(model), ledger)
        except CDLError as error:
            warnings.warn(f"{model} is saved, but erased users remain. {error}", stacklevel=3)


def _from_journal(model: Path, ledger: Ledger) -> None:
    journal = journal_of(model, True)
    if journal:
        with journal.writing() as transaction:
            transaction.scrub(ledger)


def _from_previous(model: Path, ledger: Ledger) -> None:
    path = previous_of(model)
    if not path.exists():
        return
    learned, network = archive.read(path)
    if ledger.erased.items() <= learned.data.ledger.erased.items():
        return
    previous = SharedState(learned)
    previous.intake.make(lambda _: Change(erasures=erasures_in(ledger)))
    with previous.reading() as state:
        network.write(path, state.learned())
