"""Trains afresh on all that a model, its journal and any new files hold."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cdlkeras.backends import backend
from cdlkeras.callbacks import PosteriorSampling
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history.future import without_strays
from cdlkeras.data.history.merging import merged
from cdlkeras.data.history.rereading import reread, with_columns_of
from cdlkeras.data.options import ReadOptions, later_options
from cdlkeras.data.reading import read_new_items
from cdlkeras.data.records import with_pairs
from cdlkeras.errors import CDLError, require_count
from cdlkeras.jobs import comparison, missing_items
from cdlkeras.jobs.checkpoints import Backup, key_of
from cdlkeras.jobs.export_check import WrongExport, require_fitting
from cdlkeras.jobs.rebuilding import given_encoder, unbuilt_like
from cdlkeras.jobs.rolling_back import keep_previous
from cdlkeras.layers.contract import forms_of
from cdlkeras.model import CDL, load
from cdlkeras.recommending.erasing import changing_files_of
from cdlkeras.recommending.intake import Progress
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.storage import archive
from cdlkeras.storage.beside import FAILED, UNFINISHED, RetrainingNote, checkpoints_of
from cdlkeras.storage.commit import Commit
from cdlkeras.storage.files import locked
from cdlkeras.storage.journal import Journal, journal_of
from cdlkeras.system import PathLike
from cdlkeras.training.network.starting import usual_epochs


def retrain(
    path: PathLike,
    interactions: Any = None,
    items: Any = None,
    *,
    out: PathLike | None = None,
    journal: PathLike | bool = True,
    epochs: int | None = None,
    add_counts: bool = False,
    custom_objects: dict[str, Any] | None = None,
    text_model: PathLike | None = None,
    verbose: bool = True,
    force: bool = False,
    only_if_better: bool = False,
    remove_missing_items: bool = False,
    **options: Any,
) -> CDL:
    """Replace a saved model with one that has a new vocabulary and new tuning, and return that.

    It is built as the old one was. A server may take changes meanwhile, and after a kill the same
    call resumes. It refuses files that plainly do not fit the model, and warns if the new model is
    clearly worse on likes that neither has trained on. The old model is kept for
    `cdlkeras rollback`.

    Args:
        path: The `.keras` file.
        interactions: Further likes, as for `Dataset.from_files`; or a `Dataset`.
        items: Further or changed items.
        out: Where to save it, if not in place. The journal is then not shortened.
        journal: A server's journal; True for any beside the file.
        epochs: By default, as many as the old model was given, or as suit the data.
        add_counts: Add the new likes' counts to the old ones.
        custom_objects: Your own classes by name, unless they are registered with Keras.
        text_model: A folder that holds the model's text model.
        verbose: Print what is read, chosen and measured.
        force: Take the new files even if they do not seem to fit the model.
        only_if_better: If the new model is clearly worse, or the latest likes look like noise,
            write nothing, and return the old one.
        remove_missing_items: List no more the items that have left the item table.
        **options: For reading the new files. By default, they are read as the first ones were.

    Returns:
        The new model, which has been saved. Its `data.origin.retraining` has the comparison.

    Raises:
        CDLError: If a file cannot be read, or does not fit. The old model is then left as it was.
    """
    require_count("epochs", 1 if epochs is None else epochs)
    if out is None:
        out = path
    archive.require_model_path(out)
    archive.require_network(path)
    in_place = Path(out).resolve() == Path(path).resolve()
    loading: dict[str, Any] = {"custom_objects": custom_objects, "text_model": text_model}
    with locked(out), _noting_failure(out) if in_place else nullcontext():
        old = Recommender.load(path, **loading)
        with old.reading() as state:
            old_data = state.data()
        new_data = _new_data(old_data, interactions, items, options, verbose)
        run = (archive.version_of(path), epochs, add_counts, remove_missing_items)
        backup = Backup(out, key_of(new_data, run), "retrain")

        # The journal comes first, since an export's rows may have no time to compare.
        current, progress = _with_journal(old, journal_of(path, journal), backup)
        with current.reading() as state:
            data, trained_items = without_strays(state.data()), state.items.swept
        if new_data is not None and not force:
            require_fitting(data, new_data)
        if new_data is not None:
            data = merged(with_columns_of(data, new_data), new_data, add_counts, trained_items)
        data = missing_items.following(data, new_data, remove_missing_items, force)
        config = archive.config_of(path)
        encoder = given_encoder(config, old.intake.encoder)
        # Given weights belong to the words and categories that they were made for.
        counts_words = {"bag", "tokens", "columns"} & {*forms_of(config["config"]["reads"])}
        content = data.content if encoder and counts_words else reread(data, str(path))
        data = replace(data, content=content, added=_just_added(data, trained_items))

        likes = comparison.latest_likes(old_data, data)
        old_gains = comparison.gains_of_old(current, likes) if likes else None
        model = unbuilt_like(config, old_data, custom_objects, encoder)
        choices = old_data.origin.training | ({"epochs": epochs} if epochs else {})
        del old, current, old_data, new_data, state
        model = _trained_without(likes, model, data, choices, backup, verbose, custom_objects)

        compared = _compared(model, likes, old_gains, verbose)
        is_kept = only_if_better and (compared.is_worse or compared.like_noise)
        if is_kept:
            del model
            model = load(path, **loading)
        else:
            _finish(model, data, choices, verbose, has_likes_to_learn=likes is not None)
        model.fitted_state.note_origin(retraining=compared.as_json() | {"replaced": not is_kept})

        with changing_files_of(out) as commit:
            if in_place and not is_kept:
                keep_previous(commit, path, journal_of(path, journal), **loading)
            if not is_kept:
                _save(commit, model, out, journal_of(path, journal), progress, in_place)
            for checkpoint in checkpoints_of(out, kinds=("retrain",)):
                commit.remove(checkpoint)
            if in_place:
                RetrainingNote(out).clear(commit)
    return model


@contextmanager
def _noting_failure(path: PathLike) -> Iterator[None]:
    """Leave a note for the model's server, even after a kill, unless the block clears it."""
    note = RetrainingNote(path)
    if note.written() is None:
        note.write(UNFINISHED)
    try:
        yield
    except WrongExport as refusal:
        note.write(f"The last retraining refused its files: {refusal.reason}.")
        raise
    except Exception:
        note.write(FAILED)
        raise


def _with_journal(
    old: Recommender, journal: Journal | None, backup: Backup
) -> tuple[Recommender, Progress]:
    """Return a copy of a model that has taken in its journal, and what was read of that."""
    current = Recommender(old.snapshot()[1], old.intake.encoder)
    if journal:
        with warnings.catch_warnings(action="ignore"):  # it is read again at the end
            current.intake.follow(journal, until=_read_so_far(backup))
    return current, Progress(current.intake.cursor, set(current.intake.left_out))


def _save(
    commit: Commit,
    model: CDL,
    out: PathLike,
    journal: Journal | None,
    trained: Progress,
    in_place: bool,
) -> None:
    """Take in what happened during training, save, and clear away what the file now holds."""
    intake = model.fitted_state.recommender().intake
    if journal:
        intake.follow(journal, trained=trained)
    model.save(out)
    if journal and in_place:
        commit.shorten(journal, intake.cursor, intake.left_out)


def _read_so_far(backup: Backup) -> int | None:
    """Find how much of the journal an interrupted run trained on, so as to resume on the same."""
    if not backup.path.exists():
        return None
    learned, _ = archive.read(backup.path)
    _, last_entry = learned.data.ledger.absorbed or ("", 0)
    return last_entry


def _new_data(
    old: Dataset, interactions: Any, items: Any, options: dict[str, Any], verbose: bool
) -> Dataset | None:
    """Read any new files as the old data was read, unless the `options` say otherwise."""
    if isinstance(interactions, Dataset):
        if items is not None or options:
            raise CDLError("A Dataset has been read already. Give it alone, or give the files.")
        return interactions
    reading = later_options(old.origin.reading, old.min_rating, old.item_ids)
    reading |= {"known_columns": old.content.columns} | options
    vocabulary = reading.pop("vocabulary", None)
    if interactions is not None:
        new = Dataset.from_files(interactions, items, vocabulary, **reading)
    elif items is not None or "vectors" in options:
        new = Dataset(**read_new_items(items, vocabulary, ReadOptions.of(reading)))
    elif options:
        raise CDLError(
            f"{next(iter(options))} is for reading a new file. Give one, or leave it out."
        )
    else:
        return None
    if verbose:
        print(new.report, flush=True)
    return replace(new, sampled=old.sampled and new.sampled)


def _just_added(data: Dataset, trained: int) -> np.ndarray | None:
    """Mark the items that came since the last fit, and so have still had no chance."""
    return None if data.added is None else data.added & (np.arange(len(data.added)) >= trained)


def _trained_without(
    likes: comparison.LatestLikes | None,
    model: CDL,
    data: Dataset,
    choices: dict[str, Any],
    backup: Backup,
    verbose: bool,
    custom_objects: dict[str, Any] | None,
) -> CDL:
    """Train as the old model was trained, on all but the likes that the two are compared by."""
    epochs = choices.get("epochs") or usual_epochs(model, data)
    first_data = data
    if likes:
        is_kept = np.ones(data.likes.nnz, bool)
        is_kept[likes.places] = False
        first_data = with_pairs(data, is_kept)

    restored = backup.restore(backend.replicas(model), custom_objects)
    # An erasure since then has rewritten the journal, and what was learned goes too.
    if restored and _are_alike(restored.data, first_data):
        model = restored
        first_data = restored.data
        if verbose:
            print(
                f"Resuming after epoch {model.latent.epochs_done}, from {backup.path}", flush=True
            )
    done = model.latent.epochs_done
    if done < epochs:
        fitting = _fitting(choices, verbose)
        model.fit(first_data, initial_epoch=done, epochs=epochs, callbacks=[backup], **fitting)
    return model


def _fitting(choices: dict[str, Any], verbose: bool) -> dict[str, Any]:
    return {"batch_size": choices.get("batch_size"), "verbose": "auto" if verbose else 0}


def _compared(
    model: CDL, likes: comparison.LatestLikes | None, old_gains: Any, verbose: bool
) -> comparison.Comparison:
    compared = comparison.Comparison()
    if likes:
        new_gains = comparison.gains(model.fitted_state.recommender(), likes)
        compared = comparison.Comparison.of(old_gains, new_gains, len(model.data.item_ids))
    if compared.is_worse:
        warnings.warn(
            f"The new model is clearly worse than the old. {compared.sentence()} Check the new "
            "files with `cdlkeras inspect`.",
            stacklevel=3,
        )
    elif compared.like_noise:
        warnings.warn(
            "Neither model finds the latest likes more often than a random list would, so they may "
            "be wrong, as after a bad join. Check the new files with `cdlkeras inspect`.",
            stacklevel=3,
        )
    elif verbose:
        print(compared.sentence(), flush=True)
    return compared


def _finish(
    model: CDL, data: Dataset, choices: dict[str, Any], verbose: bool, has_likes_to_learn: bool
) -> None:
    """Learn the likes that waited for the comparison, in one more epoch, and any posterior."""
    fitting = _fitting(choices, verbose)
    if has_likes_to_learn:
        done = model.latent.epochs_done
        origin = replace(model.data.origin, tuned_on=data.likes.nnz)
        model.fitted_state.amend(data=replace(data, content=model.data.content, origin=origin))
        model.fit(model.data, initial_epoch=done, epochs=done + 1, **fitting)
    if choices.get("sampling"):
        model.fit(model.data, callbacks=[PosteriorSampling(**choices["sampling"])], **fitting)
    model.fitted_state.note_origin(training=choices)


def _are_alike(first: Dataset, second: Dataset) -> bool:
    has_same_ids = first.user_ids == second.user_ids and first.item_ids == second.item_ids
    return has_same_ids and first.likes.nnz == second.likes.nnz
