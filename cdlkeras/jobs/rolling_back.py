"""Keeps the model from before a retraining, and brings it back."""

import warnings
from dataclasses import replace
from typing import Any

from cdlkeras.errors import CDLError
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.storage.beside import checkpoints_of, previous_of
from cdlkeras.storage.changes import Change
from cdlkeras.storage.files import locked, own_like
from cdlkeras.storage.journal import Journal, journal_beside, journal_of
from cdlkeras.system import PathLike


def keep_previous(path: PathLike, journal: Journal | None, **loading: Any) -> None:
    """Copy the model that is about to be replaced, with the changes that leave its journal."""
    previous = Recommender.load(path, **loading)
    if journal:
        with warnings.catch_warnings(action="ignore"):  # the new model speaks of the same entries
            previous.intake.follow(journal)
    previous.save(previous_of(path))
    own_like(path, previous_of(path))


def rollback(path: PathLike, journal: PathLike | bool = True, **loading: Any) -> None:
    """Bring back the model from before the last retraining, with every live change since.

    Raises:
        CDLError: If no such model was kept. Nothing is then changed.
    """
    with locked(path):
        if not previous_of(path).exists():
            raise CDLError(
                f"There is no {previous_of(path)} to roll back to. Each `cdlkeras retrain` keeps "
                "one, and a rollback uses it up. For an older model, use `cdlkeras restore`."
            )
        previous = Recommender.load(previous_of(path), **loading)
        journal_file = journal_of(path, journal)
        _take_over_changes(previous, path, journal_file or Journal(journal_beside(path)), loading)
        if journal_file:
            previous.intake.follow(journal_file)
        previous.save(path)
        for used in (previous_of(path), *checkpoints_of(path)):
            used.unlink(missing_ok=True)


def _take_over_changes(
    previous: Recommender, path: PathLike, journal: Journal, loading: dict[str, Any]
) -> None:
    """Give `previous` the changes that the retrained model's own file holds."""
    try:
        current = Recommender.load(path, **loading)
    except CDLError as error:
        warnings.warn(f"Changes that were only in the model's file are lost. {error}", stacklevel=2)
        return
    change = current.intake.all_changes(with_trained=True)
    previous.intake.make(lambda _: replace(change, events=[]))
    with current.reading() as state, previous.reading() as old_state:
        old_state.absorbed = state.absorbed or old_state.absorbed
        known = [event for event in change.events if event.item in old_state.item_ids]
        waiting = [event for event in change.events if event.item not in old_state.item_ids]
    previous.intake.make(lambda _: Change(known))
    if waiting:  # for an export that brings their items again
        with journal.writing() as transaction:
            transaction.append(Change(waiting), previous.intake.cursor)
        own_like(path, journal.path)
