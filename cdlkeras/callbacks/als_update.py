"""The closed-form half of CDL's training."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import keras
import scipy.sparse as sp

from cdlkeras.backends import backend
from cdlkeras.callbacks.habits import mind_keras_habits
from cdlkeras.data.dataset import Dataset, with_weights
from cdlkeras.errors import CDLError, require_count
from cdlkeras.layers.factors import factors_of
from cdlkeras.layers.loss_layer import carried_means
from cdlkeras.training.epochs import following_shapes
from cdlkeras.training.fine_tuning import highest_rate
from cdlkeras.training.solver import Solver, weights_beside
from cdlkeras.training.undoing import if_it_fails, require_finite, weights_as_they_are


class ALSUpdate(keras.callbacks.Callback):
    """Solves V and then U exactly after each epoch, on the model's device.

    It works in any model that has a `layers.Factors` layer. List it before the callbacks that
    read the logs or keep weights. `CDL.fit` adds one if it is missing, puts it first, and gives
    it the data and the encoder itself.

    It adds `rating_loss`, `user_loss`, `offset_loss` and the joint `objective` to the logs, each
    divided by the number of items like the network's own terms. If training diverges, it puts
    all weights back as they were before that fit, and raises an error.

    Args:
        sweeps: How many times to solve both in each epoch.
        weights: A sparse `[users, items]` matrix with a weight above 0 for each like, to replace
            the data set's own. A like of weight w has confidence b + (a - b) w.
        data: The likes to train on, in a model of your own.
        encode: A function of no arguments that returns the code of every item of `data`, without
            noise, as `[items, factors]`.
        encode_users: The same for every user, if a second encoder reads their attributes. U is
            then solved around those codes, and not around zero.

    Raises:
        CDLError: If only one of `data` and `encode` is given.

    Example:
        >>> bags = data.content.bag.toarray()
        >>> row, bag = keras.Input((), dtype="int32"), keras.Input(bags.shape[1:])
        >>> encoder, factors = keras.layers.Dense(16), cdlkeras.layers.Factors(16)
        >>> network = keras.Model([row, bag], factors(row, encoder(bag)))
        >>> network.compile("adam")
        >>> update = ALSUpdate(data=data, encode=lambda: encoder(bags))
        >>> history = network.fit([np.arange(len(bags)), bags], callbacks=[update], verbose=0)
        >>> tuple(factors.users.shape)
        (300, 16)
    """

    def __init__(
        self,
        sweeps: int = 1,
        weights: sp.sparray | sp.spmatrix | None = None,
        *,
        data: Dataset | None = None,
        encode: Callable[[], Any] | None = None,
        encode_users: Callable[[], Any] | None = None,
    ) -> None:
        super().__init__()
        require_count("sweeps", sweeps)
        if (data is None) != (encode is None):
            raise CDLError("Give ALSUpdate both data= and encode=, or in CDL.fit neither.")
        if data is not None and not (isinstance(data, Dataset) and callable(encode)):
            raise CDLError(
                "ALSUpdate takes a cdlkeras.Dataset as data=, and as encode= a function that "
                "returns every item's code, such as lambda: encoder(all_bags)."
            )
        if encode_users is not None and not (callable(encode_users) and encode):
            raise CDLError(
                "encode_users= is a function that returns every user's code. It goes with data= "
                "and encode=, in a model from the parts."
            )
        self.sweeps = sweeps
        self.weights = weights
        self.data = data
        self.encode = encode
        self.encode_users = encode_users
        self.solver: Solver | None = None
        self._undoing: list[Callable[[], None]] = []

    def set_model(self, model: keras.Model) -> None:
        """Find the model's `Factors`. Keras calls this on all callbacks before any begins."""
        super().set_model(model)
        if self.data is not None and self.encode is not None:
            factors = factors_of(model, "ALSUpdate")
            if factors.has_user_side and self.encode_users is None:
                warnings.warn(
                    'Factors is called with side="user", but ALSUpdate has no encode_users=. U is '
                    "solved around zero, and the users have no codes.",
                    stacklevel=2,
                )
            data = self.data if self.weights is None else with_weights(self.data, self.weights)
            network_weights = partial(weights_beside, model, factors)
            encode = self.encode
            replicas = backend.replicas(model)
            self.solver = Solver(
                factors,
                data,
                lambda _: encode(),
                network_weights,
                replicas,
                encode_users=self.encode_users,
            )
        solver = self._required_solver()
        solver.factors.solver = solver

    def _required_solver(self) -> Solver:
        if self.solver is None:
            raise CDLError(
                "Outside CDL.fit, ALSUpdate needs the likes and a way to encode the items: "
                "ALSUpdate(data=train, encode=lambda: encoder(all_bags)). In a loop of your own, "
                "also call its set_model(model) first."
            )
        return self.solver

    def on_train_begin(self, logs: Any = None) -> None:
        mind_keras_habits()
        if self.data is not None:  # `CDL.fit` has begun already, and undoes its own failures
            factors = self._required_solver().factors
            self._undoing = [weights_as_they_are(self.model, factors), factors.as_it_is()]
            self._begin()

    def _undo(self) -> None:
        factors = self._required_solver().factors
        if self._undoing:
            with following_shapes(self.model, factors):
                while self._undoing:
                    self._undoing.pop()()
            factors.solver = None

    def _begin(self) -> None:
        solver = self._required_solver()
        with following_shapes(self.model, solver.factors):
            solver.begin()

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        for mean in carried_means(self.model):
            mean.reset_state()

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        with if_it_fails(self._undo):
            self._end_epoch(epoch, {} if logs is None else logs)

    def _end_epoch(self, epoch: int, logs: dict[str, float]) -> None:
        logs.update({mean.name: float(mean.result()) for mean in carried_means(self.model)})
        require_finite(logs.get("loss", 0.0), f"epoch {epoch + 1}")
        solver = self._required_solver()
        solution = solver.solve(self.sweeps)
        solver.factors.epochs_done += 1
        self.log(solver.losses(solution), epoch, logs)
        optimizer = getattr(self.model, "optimizer", None)
        solver.factors.collapse.warn_if_collapsed(optimizer and highest_rate(optimizer))

    def on_train_end(self, logs: Any = None) -> None:
        solver = self._required_solver()
        solver.finish()
        self._undoing = []
        if self.data is not None:
            solver.factors.solver = None

    def solve(self) -> None:
        """Bring U and V up to date, in a training loop of your own.

        Call `set_model(model)` once. Then call this before the first step, which gives U and V
        their size, and again after each epoch.
        """
        solver = self._required_solver()
        if solver.factors.solved_items == len(solver.data.item_ids):
            solver.solve(self.sweeps)
        else:
            self._begin()

    def log(self, totals: dict[str, float], epoch: int, logs: dict[str, float]) -> None:
        """Add the terms that involve U or V, and the whole objective, to an epoch's logs.

        Args:
            totals: Each term, summed over all users and items.
            epoch: The epoch, counted from 0.
            logs: Keras's logs, which are changed.

        Raises:
            CDLError: If the objective is not finite.
        """
        items = len(self._required_solver().data.item_ids)
        terms = {name: total / items for name, total in totals.items()}
        # `offset_loss` takes the place of `encoder_loss`, which was measured before the sweep.
        network_terms = logs.get("loss", 0.0) - logs.get("encoder_loss", 0.0)
        logs.update(terms, objective=sum(terms.values()) + network_terms)
        require_finite(logs["objective"], f"epoch {epoch + 1}")
