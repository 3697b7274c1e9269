"""The closed-form half of CDL's training."""

import math
from typing import Any

import keras
import scipy.sparse as sp

from cdlkeras.errors import CDLError, require_count


class ALSUpdate(keras.callbacks.Callback):
    """Solves V and then U exactly after each epoch, on the model's device.

    `CDL.fit` adds one if it is missing, and runs it before every other callback. It adds
    `rating_loss`, `user_loss`, `offset_loss` and the joint `objective` to the logs, each divided
    by the number of items like the network's own terms.

    Args:
        sweeps: How many times to solve both in each epoch.
        weights: A sparse `[users, items]` matrix with a weight above 0 for each like, to replace
            the data set's own. A like of weight w has confidence b + (a - b) w.

    Example:
        >>> history = model.fit(data, epochs=1, verbose=0, callbacks=[ALSUpdate(sweeps=2)])
        >>> "objective" in history.history
        True
    """

    def __init__(self, sweeps: int = 1, weights: sp.sparray | sp.spmatrix | None = None) -> None:
        super().__init__()
        require_count("sweeps", sweeps)
        self.sweeps = sweeps
        self.weights = weights

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self.model.run.loop.reseed()

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        logs = {} if logs is None else logs
        require_finite(logs.get("loss", 0.0), epoch)
        self.log(self.model.run.solver.solve(self.sweeps, epochs=1)(), epoch, logs)

    def log(self, totals: dict[str, float], epoch: int, logs: dict[str, float]) -> None:
        terms = {name: total / self.model.run.loop.feed.items for name, total in totals.items()}
        network = logs.get("reconstruction_loss", 0.0) + logs.get("weight_loss", 0.0)
        logs.update(terms, objective=sum(terms.values()) + network)
        require_finite(logs["objective"], epoch)


def require_finite(loss: float, epoch: int) -> None:
    if not math.isfinite(loss):
        raise CDLError(
            f"Training diverged in epoch {epoch + 1}: the loss is {loss}. "
            "Lower the learning rate, or bring the lambdas nearer to their defaults."
        )
