"""Trains afresh on all that a model, its journal and any new files hold."""

import copy
import glob
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import keras
import numpy as np

from cdlkeras.callbacks import PosteriorSampling
from cdlkeras.data.dataset import Dataset, with_pairs
from cdlkeras.data.history.merging import merged
from cdlkeras.data.history.rereading import reread
from cdlkeras.data.options import ReadOptions, later_options
from cdlkeras.data.reading import read_new_items
from cdlkeras.errors import CDLError, require_count
from cdlkeras.jobs import comparison
from cdlkeras.jobs.backup import Backup, key_of
from cdlkeras.model import CDL
from cdlkeras.recipe import usual_epochs
from cdlkeras.recommending.encoding import keras_cause
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.storage import archive
from cdlkeras.storage.files import locked
from cdlkeras.storage.journal import journal_of
from cdlkeras.system import PathLike
from cdlkeras.training.presets import preset_named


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
    **options: Any,
) -> CDL:
    """Replace a saved model with one that has a new vocabulary and new tuning, and return that.

    It is built as the old one was. A server may take changes meanwhile, and after a kill the same
    call resumes. It warns if the new model is clearly worse on the latest likes.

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
        **options: For reading the new files. By default, they are read as the first ones were.
    """
    require_count("epochs", 1 if epochs is None else epochs)
    archive.require_model_path(out := path if out is None else out)
    archive.require_network(path)
    with locked(out):
        old = Recommender.load(path, custom_objects, text_model=text_model)
        with old.reading() as state:
            before = state.data()
        new = _new_data(before, interactions, items, options, verbose)
        backup = Backup(out, key_of(new, (archive.version_of(path), epochs, add_counts)), "retrain")

        # The journal comes first, since an export's rows may have no time to compare.
        current = Recommender(old.snapshot()[1], old.intake.encoder)
        with warnings.catch_warnings(action="ignore"):  # it is read again at the end
            if found := journal_of(path, journal):
                current.intake.follow(found, until=_read_so_far(backup))
        with current.reading() as state:
            data, trained = state.data(), state.swept
        del current, state
        data = data if new is None else merged(data, new, add_counts, trained)
        data = replace(data, content=reread(data, str(path)), added=_just_added(data, trained))

        likes = comparison.latest_likes(before, data)
        gains = likes and comparison.gains(old, likes)
        model = _unbuilt(archive.config_of(path), before, custom_objects)
        told = before.origin.training | ({"epochs": epochs} if epochs else {})
        del old, before, new
        model = _trained(model, data, told, likes, gains, backup, verbose, custom_objects)

        answers, found = model.knowledge.recommender(), journal_of(path, journal)
        if found:
            answers.intake.follow(found)
        model.save(out)
        for stale in Path(out).parent.glob(f"{glob.escape(Path(out).stem)}.retrain-*.keras"):
            stale.unlink()
        if found and Path(out).resolve() == Path(path).resolve():
            found.shorten(answers.intake.cursor, answers.intake.left_out)
    return model


def _read_so_far(backup: Backup) -> int | None:
    """A resumed run trains on as much of the journal as the first one did."""
    if not backup.path.exists():
        return None
    return (archive.read(backup.path)[0].data.ledger.absorbed or ("", 0))[1]


def _new_data(
    old: Dataset, interactions: Any, items: Any, options: dict[str, Any], verbose: bool
) -> Dataset | None:
    if isinstance(interactions, Dataset):
        if items is not None or options:
            raise CDLError("A Dataset has been read already. Give it alone, or give the files.")
        return interactions
    how = later_options(old.origin.reading, old.min_rating, old.item_ids)
    how |= {"known_columns": old.content.columns} | options
    vocabulary = how.pop("vocabulary", None)
    if interactions is not None:
        new = Dataset.from_files(interactions, items, vocabulary, **how)
    elif items is not None or "vectors" in options:
        new = Dataset(**read_new_items(items, vocabulary, ReadOptions.of(how)))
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
    """Items that came since the last fit have still had no chance."""
    return None if data.added is None else data.added & (np.arange(len(data.added)) >= trained)


def _unbuilt(saved: dict[str, Any], old: Dataset, custom_objects: Any) -> CDL:
    """The saved model's like, without the sizes that came from its data."""
    config = copy.deepcopy(saved["config"])
    if (sized_itself := old.origin.sized_itself) is None:
        preset, factors = preset_named(config["preset"]), config["factors"]
        usual = factors == preset.settings.factors or (
            factors > preset.settings.factors and not factors % 64
        )
        sized_itself = preset.grows and usual
    for layer in (config["encoder"], config["decoder"]):
        layer.pop("build_config", None)
        if "Functional" not in layer["class_name"]:
            sizes = {"vocabulary_size", "outputs", *["factors"] * sized_itself}
            layer["config"] |= dict.fromkeys(sizes & layer["config"].keys())
    try:
        if sized_itself:
            config["factors"] = None
        with keras.saving.custom_object_scope(custom_objects or {}):
            model: CDL = _class_of(saved).from_config(config)
        if saved.get("compile_config"):
            model.compile(
                **keras.saving.deserialize_keras_object(saved["compile_config"], custom_objects)
            )
    except (TypeError, ValueError, ImportError) as error:
        raise CDLError(f"Cannot build the model again: {keras_cause(error)}") from error
    if (embeddings := old.origin.training.get("embeddings")) and hasattr(
        model.encoder, "embeddings"
    ):
        model.encoder.embeddings = embeddings
    return model


def _class_of(saved: dict[str, Any]) -> type[CDL]:
    """Find a saved model's class among those that are registered or in scope. None is imported."""
    for name in (saved["registered_name"], saved["class_name"]):
        model_class = keras.saving.get_registered_object(name)
        if isinstance(model_class, type) and issubclass(model_class, CDL):
            return model_class
    raise TypeError(f"Could not locate class '{saved['class_name']}'.")


def _trained(
    model: CDL,
    data: Dataset,
    told: dict[str, Any],
    likes: comparison.LatestLikes | None,
    old_gains: Any,
    backup: Backup,
    verbose: bool,
    custom_objects: dict[str, Any] | None,
) -> CDL:
    """Likes that the old model never saw wait for a last epoch, so that the two can be compared."""
    epochs, first = told.get("epochs") or usual_epochs(model, data), data
    if waiting := bool(likes and likes.unseen):
        assert likes is not None
        (kept := np.ones(data.likes.nnz, bool))[likes.places] = False
        first = with_pairs(data, kept)
    restored = backup.restore(model.distribute_strategy, custom_objects)
    # An erasure since then has rewritten the journal, and what was learned goes too.
    if restored and (restored.data.user_ids, restored.data.likes.nnz, restored.data.item_ids) == (
        first.user_ids,
        first.likes.nnz,
        first.item_ids,
    ):
        model = restored
        if verbose:
            print(
                f"Resuming after epoch {model.latent.epochs_done}, from {backup.path}", flush=True
            )
    how: dict[str, Any] = {
        "batch_size": told.get("batch_size"),
        "verbose": "auto" if verbose else 0,
    }
    if (done := model.latent.epochs_done) < epochs:
        own = model.data if model is restored else first
        model.fit(own, initial_epoch=done, epochs=epochs, callbacks=[backup], **how)
    if likes:
        comparison.compare(
            old_gains, comparison.gains(model.knowledge.recommender(), likes), verbose
        )
    if waiting:
        origin = replace(model.data.origin, tuned_on=data.likes.nnz)
        model.knowledge.put_data(replace(data, content=model.data.content, origin=origin))
        model.fit(model.data, initial_epoch=epochs, epochs=epochs + 1, **how)
    if sampling := told.get("sampling"):
        model.fit(model.data, callbacks=[PosteriorSampling(**sampling)], **how)
    model.knowledge.note_origin(training=told)
    return model
