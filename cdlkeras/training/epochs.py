"""Runs epochs of gradient steps: Keras's own loop, over batches of item rows."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Self

import keras
import numpy as np
from keras import ops

from cdlkeras.backends import backend
from cdlkeras.backends.batching import Batching
from cdlkeras.data.content import Content
from cdlkeras.layers.factors import Factors
from cdlkeras.training.fine_tuning import rate_choosers
from cdlkeras.training.interrupts import remembering_interrupts
from cdlkeras.training.network.base import Network
from cdlkeras.training.stepping import Step, forget_graphs, replacing

_MIN_STEPS = 13  # in an epoch, however small the catalogue
_MAX_BATCH_WORDS = 150_000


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
    network: Network,
    batching: Batching,
    epochs: int,
    callbacks: Sequence[keras.callbacks.Callback] = (),
    *,
    step: Step | None = None,
    initial_epoch: int = 0,
    verbose: int | str = 0,
) -> keras.callbacks.History:
    """Call Keras's `fit`, with the network's own step or with another.

    The epochs that the network has seen decide the batches and the noise.
    """
    factors = network.latent
    reseeding = keras.callbacks.LambdaCallback(
        on_epoch_begin=lambda *_: reseed(network, batching.seed, factors.epochs_done)
    )
    with ExitStack() as stack:
        stack.enter_context(
            replacing(network, steps_per_execution=_steps_at_once(network, batching))
        )
        first = [stack.enter_context(_OtherStep(network, step))] if step else rate_choosers(network)
        stack.enter_context(backend.keeping_weights(network))
        reminder = stack.enter_context(remembering_interrupts())
        try:
            return keras.Model.fit(
                network,
                backend.batches_for_fit(batching, factors.epochs_done, network.step_data),
                epochs=epochs,
                initial_epoch=initial_epoch,
                steps_per_epoch=batching.steps,
                callbacks=[*first, reseeding, *callbacks, reminder],
                verbose=verbose,
                shuffle=False,
            )
        finally:
            # BackupAndRestore leaves its epoch behind, and a second fit would start from it.
            network._initial_epoch = None


def _steps_at_once(network: Network, batching: Batching) -> int:
    """Find a group of steps that never overruns an epoch. JAX cannot stack sparse batches."""
    asked = 1 if backend.is_stateless else network.steps_per_execution
    return max(count for count in range(1, asked + 1) if batching.steps % count == 0)


class _OtherStep(keras.callbacks.Callback):
    """Has Keras take another step, within a block.

    The network has that step's parts only during each batch, so other callbacks save its own.
    """

    def __init__(self, network: Network, step: Step) -> None:
        super().__init__()
        self._network = network
        self._step = step
        self._for_the_block = ExitStack()
        self._for_a_batch = ExitStack()

    def __enter__(self) -> Self:
        network = self._network
        self._for_the_block.callback(forget_graphs, network)
        # Not a subclass's step, which would compute its own loss.
        train_step = partial(Network.train_step, network)
        self._for_the_block.enter_context(replacing(network, train_step=train_step))
        self._for_the_block.push(self._for_a_batch)
        forget_graphs(network)
        return self

    def __exit__(self, *_: object) -> None:
        self._for_the_block.close()

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        step = self._step
        stand_ins = {
            "_other_step": step,
            "optimizer": step.optimizer,
            "call": lambda content, **_: step.call(content),
            "compute_metrics": lambda *_, **__: self._network.get_metrics_result(),
        }
        self._for_a_batch.enter_context(replacing(self.model, **stand_ins))

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        _ = self.model  # which under JAX brings the step's variables back from the trainer
        self._for_a_batch.close()


def reseed(model: keras.Model, seed: int, epoch: int) -> None:
    """Make the noise depend on the seed and the epoch alone, so that a resumed run is the same."""
    rng = np.random.default_rng([seed, epoch])
    for variable in model.variables:
        if variable.name == "seed_generator_state":
            variable.assign(rng.integers(1 << 30, size=2))


@contextmanager
def following_shapes(model: keras.Model, factors: Factors) -> Iterator[None]:
    """Have Keras trace its steps again, if the block changes what they read of `factors`."""
    graph_version = factors.graph_version
    yield
    if factors.graph_version != graph_version:
        forget_graphs(model)


@contextmanager
def restoring(variables: Sequence[keras.Variable]) -> Iterator[None]:
    """After the block, the variables have the values that they had before it."""
    values = [ops.copy(variable.value) for variable in variables]
    try:
        yield
    finally:
        for variable, value in zip(variables, values, strict=True):
            variable.assign(value)
