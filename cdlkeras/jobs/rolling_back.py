"""Keeps the model from before a retraining, and brings it back."""

import warnings
from typing import Any

from cdlkeras.errors import CDLError
from cdlkeras.recommending.erasing import changing_files_of
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.storage.beside import checkpoints_of, previous_of
from cdlkeras.storage.changes import Change
from cdlkeras.storage.commit import Commit, own_like
from cdlkeras.storage.files import locked
from cdlkeras.storage.journal import Journal, journal_beside, journal_of
from cdlkeras.system import PathLike


def keep_previous(commit: Commit, path: PathLike, journal: Journal | None, **loading: Any) -> None:
    """Copy the model that is about to be replaced, with the changes that leave its journal."""
    previous = Recommender.load(path, **loading)
    if journal:
        with warnings.catch_warnings(action="ignore"):  # the new model speaks of the same entries
            previous.intake.follow(journal)
    previous.save(previous_of(path))
    own_like(path, commit.upcoming(previous_of(path)) or path)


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
        waiting = _take_over_changes(previous, path, loading)
        if journal_file:
            previous.intake.follow(journal_file)
        with changing_files_of(path) as commit:
            for used in (previous_of(path), *checkpoints_of(path)):
                commit.remove(used)
            if waiting:  # for an export that brings their items again
                _keep_in_journal(commit, waiting, journal_file, path)
            previous.save(path)


def _keep_in_journal(
    commit: Commit, change: Change, journal: Journal | None, path: PathLike
) -> None:
    journal = journal or Journal(journal_beside(path))
    if journal.path.exists():
        commit.append(journal, change)
        return
    draft = commit.draft_journal(journal)
    Journal(draft).append(change)
    own_like(path, draft)


def _take_over_changes(previous: Recommender, path: PathLike, loading: dict[str, Any]) -> Change:
    """Give `previous` the changes that the retrained model's own file holds.

    Returns those of items that it does not have.
    """
    try:
        current = Recommender.load(path, **loading)
    except CDLError as error:
        warnings.warn(f"Changes that were only in the model's file are lost. {error}", stacklevel=2)
        return Change()
    with current.reading() as state, previous.reading() as old_state:
        old_state.absorbed = state.absorbed or old_state.absorbed
        change = current.intake.all_changes(with_trained=True)
        known, waiting = change.by_items(old_state.item_ids)
    previous.intake.make(lambda _: known)
    return waiting
