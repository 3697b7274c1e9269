"""`cdlkeras train`."""

import json
import os
import sys
from argparse import Namespace
from contextlib import nullcontext, redirect_stdout
from pathlib import Path
from typing import Any

import keras

from cdlkeras.backends import require_tensorflow
from cdlkeras.backends.replicas import Replicas
from cdlkeras.callbacks import PosteriorSampling, RankingEvaluation, TensorBoardViews
from cdlkeras.cli.arguments import TUNABLE
from cdlkeras.cli.flags import flag
from cdlkeras.cli.inputs import given, read_data, read_held_out, read_options, remember
from cdlkeras.cli.output import say
from cdlkeras.cli.settings import model_arguments
from cdlkeras.data.dataset import Dataset, for_validation
from cdlkeras.errors import CDLError, require_count, require_number
from cdlkeras.jobs import retraining
from cdlkeras.jobs.checkpoints import Backup, key_of
from cdlkeras.model import CDL, load
from cdlkeras.recommending.erasing import changing_files_of
from cdlkeras.storage.archive import require_model_path
from cdlkeras.storage.files import locked, require_writable
from cdlkeras.storage.journal import journal_of
from cdlkeras.system import PARENT_VARIABLE, end_with_parent
from cdlkeras.training import memory
from cdlkeras.training.network.starting import usual_epochs
from cdlkeras.training.optimizer import FusedAdam
from cdlkeras.training.presets import preset_named

_SAMPLING_FLAGS = ("samples", "burn_in", "thin", "temperature", "lambda_s")
_TRAINING_FLAGS = (
    "batch_size",
    "learning_rate",
    "mixed_precision",
    "continue_from",
    "embeddings",
    "text_model",
    "picture_model",
    "use_columns",
    "query_prefix",
    "passage_prefix",
    "add_counts",
)


def train(options: Namespace) -> None:
    """Train a new model, or an old one further, and save it."""
    source = options.continue_from
    in_place = source is not None and Path(source).resolve() == Path(options.out).resolve()
    # A change that another command made to the file meanwhile would be lost, so it has to wait.
    with locked(options.out) if in_place and "TF_CONFIG" not in os.environ else nullcontext():
        _train(options)


def retrain(options: Namespace) -> None:
    """Train afresh on all that a model and its journal hold."""
    parent = os.environ.get(PARENT_VARIABLE)
    if parent:
        end_with_parent(int(parent))
    with redirect_stdout(sys.stderr):
        model = retraining.retrain(
            options.model,
            options.interactions,
            options.items,
            add_counts=options.add_counts,
            text_model=options.text_model_at,
            force=options.force,
            only_if_better=options.only_if_better,
            remove_missing_items=options.remove_missing_items,
            **read_options(options),
            **given(options, ("out", "journal", "epochs", "vocabulary")),
        )
    result = model.data.origin.retraining
    if result["replaced"]:
        say(f"Saved {options.out or options.model}")
    else:
        say(f"Kept {options.model} as it was, and wrote nothing")
    if options.json:
        print(json.dumps(result))


def _train(options: Namespace) -> None:
    replicas = _replicas(options)
    if replicas.is_chief:
        require_model_path(options.out)
        if options.logdir:
            require_writable(options.logdir, directory=True)
    if options.mixed_precision:
        keras.mixed_precision.set_global_policy(options.mixed_precision)
    with replicas.scope():
        model = _model(options)
    sampler = _sampler(options, model)
    data, held_out = _data(options, model)
    if sampler:  # `fit` would find out only after the MAP fit
        memory.require_room(data, model.settings.factors, sampler.keep)

    last_epoch = model.latent.epochs_done + (options.epochs or usual_epochs(model, data))
    add_counts = options.add_counts
    backup = _backup(options, model, data)
    with replicas.scope():
        restored = backup.restore(replicas)
    if restored and restored.latent.epochs_done <= last_epoch:
        model = restored
        data = restored.data
        add_counts = False  # the backup holds them already
        say(f"Resuming after epoch {model.latent.epochs_done}, from {backup.path}")

    fitting = {"batch_size": options.batch_size, "verbose": 2 if options.verbose else "auto"}
    with redirect_stdout(sys.stderr):
        if model.latent.epochs_done < last_epoch:
            model.fit(
                data,
                initial_epoch=model.latent.epochs_done,
                epochs=last_epoch,
                callbacks=[*_watchers(options, held_out), backup],
                add_counts=add_counts,
                **fitting,
            )
        if sampler:
            model.save(backup.path)
            say(f"Sampling at temperature {sampler.temperature:g}")
            callbacks = [sampler, *_watchers(options, held_out)]
            model.fit(model.data, initial_epoch=last_epoch, callbacks=callbacks, **fitting)
    if not options.continue_from:
        model.fitted_state.note_origin(training=_choices_to_repeat(options))
    if replicas.is_chief:
        with changing_files_of(options.out) as commit:
            model.save(options.out)
            commit.remove(backup.path)
        say(f"Saved {options.out}")
        if not options.continue_from:
            say(_verdict(model))


def _verdict(model: CDL) -> str:
    verdicts = [result["summary"] for result in model.data.origin.results if result.get("summary")]
    if not verdicts:
        return "No likes were held out, so there is no verdict; `cdlkeras backtest` may give one."
    return f"On the likes that tuned both, {verdicts[0]}; `cdlkeras backtest` is the fair test."


def _replicas(options: Namespace) -> Replicas:
    """Choose where to train: on the workers of TF_CONFIG, on all GPUs, or on one device."""
    if not (options.all_gpus or os.environ.get("TF_CONFIG")):
        return Replicas()
    require_tensorflow(
        "--all-gpus" if options.all_gpus else "TF_CONFIG",
        "Set KERAS_BACKEND=tensorflow, or train on one device without it.",
    )
    from cdlkeras.backends.tf_strategy import replicas_for_command  # brings TensorFlow

    return replicas_for_command(options.all_gpus)


def _backup(options: Namespace, model: CDL, data: Dataset) -> Backup:
    """Make the backup of this very run, which no run with other data or flags resumes."""
    epochs_done = model.latent.epochs_done
    settings = (model.settings, model.preset, model.seed, type(model.encoder).__name__, epochs_done)
    journal_mark = model.data.ledger.absorbed if epochs_done else None
    run = (settings, journal_mark, given(options, _TRAINING_FLAGS))
    return Backup(options.out, key_of(data, run))


def _choices_to_repeat(options: Namespace) -> dict[str, Any]:
    """Collect the flags that a later `retrain` follows."""
    choices = given(options, ("epochs", "batch_size"))
    if options.samples:
        choices["sampling"] = given(options, _SAMPLING_FLAGS)
    if options.embeddings:
        choices["embeddings"] = os.path.abspath(options.embeddings)
    return choices


def _model(options: Namespace) -> CDL:
    """Make the model that the flags describe, or open the one to continue."""
    for name, value in given(options, ("epochs", "batch_size", "validation_users")).items():
        require_count(flag(name), value)
    arguments = model_arguments(options) | given(options, TUNABLE)
    if options.continue_from is not None:
        model = _continued_model(options, arguments)
    elif options.add_counts or options.journal:
        raise CDLError("--add-counts and --journal go with --continue-from.")
    else:
        model = CDL(**arguments)
    if options.learning_rate is not None:
        require_number("--learning-rate", options.learning_rate)
        model.compile(FusedAdam(options.learning_rate, beta_1=preset_named(model.preset).momentum))
    return model


def _continued_model(options: Namespace, arguments: dict[str, Any]) -> CDL:
    """Open a model with its journal. The `options` then read files as it does."""
    for name in given(options, arguments):
        if name != "text_model":
            raise CDLError(f"A continued model keeps its settings. Leave out {flag(name)}.")
    model = load(options.continue_from, text_model=options.text_model)
    journal = journal_of(options.continue_from, options.journal)
    if journal:
        model.fitted_state.recommender().intake.follow(journal)
        say(f"Took in {journal.path}")
    data = model.data
    remember(options, data.origin.reading, data.min_rating, data.item_ids)
    options.known_columns = data.content.columns
    return model


def _sampler(options: Namespace, model: CDL) -> PosteriorSampling | None:
    arguments = given(options, _SAMPLING_FLAGS)
    if not options.samples:
        others = sorted(arguments.keys() - {"samples"})
        if others:
            raise CDLError(f"{flag(others[0])} goes with --samples.")
        return None
    sampler = PosteriorSampling(**arguments)
    sampler.check(model)
    return sampler


def _data(options: Namespace, model: CDL) -> tuple[Dataset, Dataset | None]:
    """Read the likes to train on, and any to validate on."""
    needs_new_likes = (
        options.items or options.vectors or options.add_counts or options.validation_fraction
    )
    if options.interactions or options.dataset:
        data = read_data(options)
        say(data.report)
    elif options.continue_from and not needs_new_likes:
        data = model.data
    else:
        raise CDLError("Give the likes with --interactions or --dataset.")
    if options.validation_fraction is not None:
        data, held_out = for_validation(
            data, options.validation_fraction, model.seed, options.split_by
        )
        say(f"Holding out {held_out.likes.nnz:,} likes, which the model will not learn from")
        return data, held_out
    if options.split_by != "user":
        raise CDLError("--split-by goes with --validation-fraction.")
    if not options.validation:
        return data, None
    return data, read_held_out(options.validation, options, data.min_rating)


def _watchers(options: Namespace, held_out: Dataset | None) -> list[Any]:
    """Make the callbacks that validate and log."""
    callbacks: list[Any] = []
    if held_out is not None:
        callbacks.append(RankingEvaluation(held_out, max_users=options.validation_users))
    if options.logdir:
        callbacks.append(keras.callbacks.TensorBoard(options.logdir, write_graph=False))
        callbacks.append(TensorBoardViews(options.logdir, held_out))
    return callbacks
