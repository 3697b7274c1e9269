"""Notices that a fit has failed, and puts back what it has changed."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import keras

from cdlkeras.backends import backend
from cdlkeras.errors import CDLError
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


def network_as_it_is(network: Network) -> Callable[[], None]:
    """Copy the network's weights and the optimizer's state. Returns what puts them back."""
    variables = [*weights_beside(network, network.latent), *network.optimizer.variables]
    values = [keras.ops.convert_to_numpy(variable).copy() for variable in variables]
    unstarted = network.unstarted

    def put_back() -> None:
        for variable, value in zip(variables, values, strict=True):
            variable.assign(value)
        network.unstarted = unstarted

    return put_back
