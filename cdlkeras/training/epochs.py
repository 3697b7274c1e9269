"""Runs epochs of gradient steps: Keras's own loop, over batches of item rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from cdlkeras.data.content import Content
from cdlkeras.layers.factors import Factors
from cdlkeras.training.feed import shuffled_batches
from cdlkeras.training.interrupts import remembering_interrupts

_MIN_STEPS = 13  # in an epoch, however small the catalogue
_MAX_BATCH_WORDS = 150_000


class Batching(NamedTuple):
    """How an epoch goes through the items.

    Attributes:
        items: How many there are.
        size: How many a batch has, over all replicas.
        steps: How many batches an epoch has.
        seed: Decides their order and their noise, together with the epoch.
        targets: For a subclass's own outputs: arrays with a row an item, or None.
    """

    items: int
    size: int
    steps: int
    seed: int
    targets: Any = None


def usual_batch_size(content: Content, largest: int) -> int:
    """Choose a size that gives a small catalogue enough steps, and long texts enough room."""
    items = len(content)
    items_that_fit = _MAX_BATCH_WORDS * items // max(content.bag.nnz, 1)
    return max(min(math.ceil(items / _MIN_STEPS), largest, items_that_fit), 1)


def even_batches(items: int, batch_size: int, replicas: int) -> tuple[int, int]:
    """Return the size and the number of batches that are all alike, and that replicas can share."""
    count = math.ceil(items / batch_size)
    return math.ceil(items / count / replicas) * replicas, count


def run_epochs(
    model: keras.Model,
    factors: Factors,
    batching: Batching,
    epochs: int,
    callbacks: Sequence[keras.callbacks.Callback] = (),
    *,
    initial_epoch: int = 0,
    verbose: int | str = 0,
) -> keras.callbacks.History:
    """Call Keras's `fit`. The epochs that `factors` has seen decide the batches and the noise."""
    batches = shuffled_batches(*batching, first_epoch=factors.epochs_done)
    reseeding = keras.callbacks.LambdaCallback(
        on_epoch_begin=lambda *_: reseed(model, batching.seed, factors.epochs_done)
    )
    # The batches never end, so a group of steps that overran an epoch would not be cut short.
    asked = model.steps_per_execution
    model.steps_per_execution = max(n for n in range(1, asked + 1) if batching.steps % n == 0)
    try:
        with remembering_interrupts() as reminder:
            return keras.Model.fit(
                model,
                batches,
                epochs=epochs,
                initial_epoch=initial_epoch,
                steps_per_epoch=batching.steps,
                callbacks=[reseeding, *callbacks, reminder],
                verbose=verbose,
                shuffle=False,
            )
    finally:
        model.steps_per_execution = asked


def reseed(model: keras.Model, seed: int, epoch: int) -> None:
    """Make the noise depend on the seed and the epoch alone, so that a resumed run is the same."""
    rng = np.random.default_rng([seed, epoch])
    for variable in model.variables:
        if variable.name == "seed_generator_state":
            variable.assign(rng.integers(1 << 30, size=2))


def forget_graphs(model: keras.Model) -> None:
    """Have Keras trace its steps again, since what they captured has been replaced."""
    model.test_function = None
    model.predict_function = None
    # Within `fit`, Keras has made this function already, and expects to find one.
    if model.train_function is not None:
        model.make_train_function(force=True)


@contextmanager
def other_train_step(model: keras.Model, step: Callable[[Any], Any]) -> Iterator[None]:
    """Within the block, `fit` takes this step in place of the model's own."""
    model.train_step = step
    forget_graphs(model)
    try:
        yield
    finally:
        del vars(model)["train_step"]
        forget_graphs(model)


@contextmanager
def restoring(variables: Sequence[keras.Variable]) -> Iterator[None]:
    """After the block, the variables have the values that they had before it."""
    values = [tf.convert_to_tensor(variable.value) for variable in variables]
    try:
        yield
    finally:
        for variable, value in zip(variables, values, strict=True):
            variable.assign(value)
