"""Notices that a fit has failed, and puts back what it has changed."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import keras

from cdlkeras.backends import backend
from cdlkeras.errors import CDLError
from cdlkeras.layers.factors import Factors
from cdlkeras.training.network.base import Network
from cdlkeras.training.solver import weights_beside


def require_finite(loss: float, when: str) -> None:
    """Stop a fit that has diverged."""
    if not math.isfinite(loss):
        raise CDLError(
            f"Training diverged in {when}: the loss is {loss}. "
            "Lower the learning rate, or bring the lambdas nearer to their defaults."
        )


@contextmanager
def if_it_fails(undo: Callable[[], None]) -> Iterator[None]:
    """Undo a fit that diverges, is refused or runs out of memory.

    One that the user stops, by Ctrl-C or by a callback's own error, keeps the epochs that it had.
    """
    try:
        yield
    except Exception as error:
        if isinstance(error, CDLError | MemoryError) or backend.is_out_of_memory(error):
            undo()
        raise


def weights_as_they_are(model: keras.Model, factors: Factors) -> Callable[[], None]:
    """Copy the network's weights and the optimizer's state. Returns what puts them back."""
    optimizer = getattr(model, "optimizer", None)
    of_optimizer = list(optimizer.variables) if optimizer else []
    variables = [*weights_beside(model, factors), *of_optimizer]
    values = [keras.ops.convert_to_numpy(variable).copy() for variable in variables]

    def put_back() -> None:
        # An optimizer makes its moments at its first step.
        for variable in optimizer.variables if optimizer else ():
            if variable.shape:
                variable.assign(keras.ops.zeros(variable.shape, variable.dtype))
        for variable, value in zip(variables, values, strict=True):
            variable.assign(value)

    return put_back


def network_as_it_is(network: Network) -> Callable[[], None]:
    """Do so for a `CDL`, whose layers may have yet to be started from the data."""
    put_weights_back = weights_as_they_are(network, network.latent)
    unstarted = network.unstarted

    def put_back() -> None:
        put_weights_back()
        network.unstarted = unstarted

    return put_back
