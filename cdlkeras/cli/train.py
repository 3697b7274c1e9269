"""`cdlkeras train`."""

import os
import sys
from argparse import Namespace
from contextlib import nullcontext, redirect_stdout
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from cdlkeras.callbacks import PosteriorSampling, RankingEvaluation, TensorBoardViews
from cdlkeras.cli.arguments import TUNABLE
from cdlkeras.cli.inputs import flag, given, read_data, read_held_out, read_options, remember
from cdlkeras.cli.output import say
from cdlkeras.cli.settings import model_arguments
from cdlkeras.data.dataset import Dataset, for_validation
from cdlkeras.errors import CDLError, require_count, require_number
from cdlkeras.jobs import retraining
from cdlkeras.jobs.backup import Backup, key_of
from cdlkeras.model import CDL, load
from cdlkeras.recipe import usual_epochs
from cdlkeras.storage.archive import require_model_path
from cdlkeras.storage.files import locked, require_writable
from cdlkeras.storage.journal import journal_of
from cdlkeras.system import PARENT_VARIABLE, end_with_parent
from cdlkeras.training import memory
from cdlkeras.training.optimizer import FusedAdam
from cdlkeras.training.presets import preset_named
from cdlkeras.training.workers import is_chief, strategy_from_environment

_SAMPLING_FLAGS = ("samples", "burn_in", "thin", "temperature", "lambda_s")
_TRAINING_FLAGS = (
    "batch_size",
    "learning_rate",
    "mixed_precision",
    "continue_from",
    "embeddings",
    "text_model",
    "query_prefix",
    "passage_prefix",
    "add_counts",
)


def train(options: Namespace) -> None:
    source = options.continue_from
    in_place = source is not None and Path(source).resolve() == Path(options.out).resolve()
    # A change that another command made to the file meanwhile would be lost, so it has to wait.
    with locked(options.out) if in_place and "TF_CONFIG" not in os.environ else nullcontext():
        _train(options)


def retrain(options: Namespace) -> None:
    if parent := os.environ.get(PARENT_VARIABLE):
        end_with_parent(int(parent))
    how = read_options(options) | given(options, ("out", "journal", "epochs", "vocabulary"))
    files = options.model, options.interactions, options.items
    with redirect_stdout(sys.stderr):
        retraining.retrain(
            *files, add_counts=options.add_counts, text_model=options.text_model_at, **how
        )
    say(f"Saved {options.out or options.model}")


def _train(options: Namespace) -> None:
    strategy = tf.distribute.MirroredStrategy() if options.all_gpus else None
    strategy = strategy_from_environment() or strategy or tf.distribute.get_strategy()
    if is_chief(strategy):
        require_model_path(options.out)
        if options.logdir:
            require_writable(options.logdir, directory=True)
    if options.mixed_precision:
        keras.mixed_precision.set_global_policy(options.mixed_precision)
    with strategy.scope():
        model = _model(options)
    sampler = _sampler(options, model)
    data, held_out = _data(options, model)
    if sampler:  # `fit` would find out only after the MAP fit
        memory.require_room(data, model.settings.factors, sampler.keep)

    before = model.latent.epochs_done
    epochs = before + (options.epochs or usual_epochs(model, data))
    settings = (model.settings, model.preset, model.seed, type(model.encoder).__name__, before)
    mark = model.data.ledger.absorbed if before else None
    backup = Backup(options.out, key_of(data, (settings, mark, given(options, _TRAINING_FLAGS))))
    with strategy.scope():
        if (restored := backup.restore(strategy)) and restored.latent.epochs_done <= epochs:
            model, data = restored, restored.data
            say(f"Resuming after epoch {model.latent.epochs_done}, from {backup.path}")

    adds = options.add_counts and model is not restored
    how = {"batch_size": options.batch_size, "verbose": 2 if options.verbose else "auto"}
    with redirect_stdout(sys.stderr):
        if (done := model.latent.epochs_done) < epochs:
            callbacks = [*_watchers(options, held_out), backup]
            model.fit(
                data, initial_epoch=done, epochs=epochs, callbacks=callbacks, add_counts=adds, **how
            )
        if sampler:
            model.save(backup.path)
            say(f"Sampling at temperature {sampler.temperature:g}")
            callbacks = [sampler, *_watchers(options, held_out)]
            model.fit(model.data, initial_epoch=epochs, callbacks=callbacks, **how)
    if not options.continue_from:
        told = given(options, ("epochs", "batch_size"))
        told |= {"sampling": given(options, _SAMPLING_FLAGS)} if sampler else {}
        told |= {"embeddings": os.path.abspath(options.embeddings)} if options.embeddings else {}
        model.knowledge.note_origin(training=told)
    if is_chief(strategy):
        model.save(options.out)
        backup.path.unlink(missing_ok=True)
        say(f"Saved {options.out}")


def _model(options: Namespace) -> CDL:
    for name in ("epochs", "batch_size", "validation_users"):
        if (value := getattr(options, name)) is not None:
            require_count(flag(name), value)
    arguments = model_arguments(options) | given(options, TUNABLE)
    if options.continue_from is None:
        if options.add_counts or options.journal:
            raise CDLError("--add-counts and --journal go with --continue-from.")
        model = CDL(**arguments)
    elif fixed := [
        name for name in arguments if name != "text_model" and getattr(options, name) is not None
    ]:
        raise CDLError(f"A continued model keeps its settings. Leave out {flag(fixed[0])}.")
    else:
        model = load(options.continue_from, text_model=options.text_model)
        if journal := journal_of(options.continue_from, options.journal):
            model.knowledge.recommender().intake.follow(journal)
            say(f"Took in {journal.path}")
        data = model.data
        remember(options, data.origin.reading, data.min_rating, data.item_ids)
        options.known_columns = data.content.columns
    if options.learning_rate is not None:
        require_number("--learning-rate", options.learning_rate)
        model.compile(FusedAdam(options.learning_rate, beta_1=preset_named(model.preset).momentum))
    return model


def _sampler(options: Namespace, model: CDL) -> PosteriorSampling | None:
    arguments = given(options, _SAMPLING_FLAGS)
    if not options.samples:
        if others := sorted(arguments.keys() - {"samples"}):
            raise CDLError(f"{flag(others[0])} goes with --samples.")
        return None
    sampler = PosteriorSampling(**arguments)
    sampler.check(model)
    return sampler


def _data(options: Namespace, model: CDL) -> tuple[Dataset, Dataset | None]:
    if options.interactions or options.dataset:
        data = read_data(options)
        say(data.report)
    elif options.continue_from and not (
        options.items or options.vectors or options.add_counts or options.validation_fraction
    ):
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
    return data, options.validation and read_held_out(options.validation, options, data.min_rating)


def _watchers(options: Namespace, held_out: Dataset | None) -> list[Any]:
    callbacks: list[Any] = []
    if held_out is not None:
        callbacks.append(RankingEvaluation(held_out, max_users=options.validation_users))
    if options.logdir:
        callbacks.append(keras.callbacks.TensorBoard(options.logdir, write_graph=False))
        callbacks.append(TensorBoardViews(options.logdir, held_out))
    return callbacks
