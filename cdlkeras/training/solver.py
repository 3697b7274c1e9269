"""The closed-form half of training: U and V for some likes, around an encoder's codes."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import keras
import numpy as np
from keras import ops

from cdlkeras.als import bridge
from cdlkeras.als.equations import Array
from cdlkeras.als.sweeps import MANY_LIKES, Side, Sweeper
from cdlkeras.backends.replicas import Replicas
from cdlkeras.data.dataset import Dataset
from cdlkeras.errors import CDLError
from cdlkeras.layers.factor_store import Fingerprint, Solution
from cdlkeras.layers.factors import Factors
from cdlkeras.system import return_memory
from cdlkeras.training.tuning.rules import starting_choice

Encode = Callable[[Replicas], Any]  # gives every item's code, [items, K]
_FIRST_SWEEPS = 2
_ITEMS_TO_WATCH = 256
_SAME_CODE = 1e-5  # two devices' rounding stays below this share of the largest value


class Solver:
    """Solves the U and V of a `Factors` layer.

    Args:
        factors: Where U and V are kept.
        data: The likes.
        encode: Gives the codes of the network as it is. It may share the work among replicas.
        network_weights: The weights that the codes may depend on.
        replicas: Among which the rows are divided.
        seed: Decides where V starts.
        encode_users: Gives the users' codes, if they have any.

    Attributes:
        follows_network: False while U and V are posterior means, which belong to no one network.
    """

    def __init__(
        self,
        factors: Factors,
        data: Dataset,
        encode: Encode,
        network_weights: Callable[[], Sequence[keras.Variable]],
        replicas: Replicas,
        seed: int = 0,
        encode_users: Callable[[], Any] | None = None,
    ) -> None:
        self.factors = factors
        self.data = data
        self.follows_network = True
        self._encode = encode
        self._encode_users = encode_users
        self._network_weights = network_weights
        self._replicas = replicas
        self._seed = seed

    @cached_property
    def sweeper(self) -> Sweeper:
        sweeper = bridge.sweeper_for(self.data.likes, self.factors.factors, self._replicas)
        if self.data.likes.nnz > MANY_LIKES:
            # Grouping the likes needs room for a while, so it comes before U does.
            _ = sweeper.by_item.rows
            return_memory()
        return sweeper

    def begin(self) -> None:
        """Give U and V the data's size, and values for the first epoch to train toward."""
        factors = self.factors
        self.make_room()
        codes = self.codes()
        priors = factors.priors(codes)
        solved = factors.solved_items
        if not solved:
            items = jittered(priors, self._seed)
        elif solved < len(self.data.item_ids):
            items = bridge.side_of(ops.concatenate([factors.items[:solved], priors[solved:]]))
        else:
            items = bridge.side_of(factors.items)
        user_codes = self._user_codes()
        users = self.sweeper.users(items, factors.strengths(), priors=user_codes)
        solution = Solution(users, items, codes, user_codes)
        if not solved:
            solution = self._swept(solution.users, codes, user_codes, _FIRST_SWEEPS, self.sweeper)
        self.keep(solution)

    def make_room(self) -> None:
        """Resize the layer for the data, and choose by rule any strength that is not chosen yet."""
        factors = self.factors
        if len(self.data.item_ids) < factors.solved_items:
            raise CDLError(
                f"The model has vectors for {factors.solved_items:,} items, and the data has only "
                f"{len(self.data.item_ids):,}. Give the same items first, and any new ones after."
            )
        factors.resize(*self.data.likes.shape)
        factors.count_likes(self.data.like_counts())
        if not factors.chosen.numpy().any():
            factors.choose(
                *starting_choice(self.data.likes, factors.factors, factors.a, factors.given)
            )

    def codes(self, alone: bool = False) -> Array:
        """Encode every item. Unless `alone`, every worker must call it."""
        codes = bridge.array_of(self._encode(Replicas() if alone else self._replicas))
        self._require_codes(codes, "encode", "items", len(self.data.item_ids))
        sample = codes[:: 1 + len(self.data.item_ids) // _ITEMS_TO_WATCH]
        self.factors.collapse.note(bridge.engine().on_host(sample))
        return codes

    def _user_codes(self) -> np.ndarray | None:
        if self._encode_users is None:
            return None
        codes = np.array(bridge.engine().on_host(bridge.array_of(self._encode_users())))
        self._require_codes(codes, "encode_users", "users", len(self.data.user_ids))
        return codes

    def _require_codes(self, codes: Array, function: str, of: str, count: int) -> None:
        expected = [count, self.factors.factors]
        if list(codes.shape) != expected:
            raise CDLError(
                f"{function} must return {expected}, a code for each of the data's {of} in their "
                f"order, but returns {list(codes.shape)}."
            )

    def solve(self, sweeps: int = 1) -> Solution:
        """Update V and then U from the network as it is. Every worker must call it."""
        self.factors.release_views()
        users = self.factors.user_side()
        codes = self.codes()
        self.factors.store_codes(codes)  # so that the old ones are freed before V is solved
        solution = self._swept(users, codes, self._user_codes(), sweeps, self.sweeper)
        self.keep(solution)
        return solution

    def keep(self, solution: Solution) -> None:
        """Store a solution as the one that belongs to the network as it is."""
        self.factors.store(solution)
        self.factors.network = Fingerprint(self._network_weights())

    def preview(self) -> Solution | None:
        """Solve for a network that has moved since the last sweep, and store nothing.

        Returns None if U and V belong to the network already. It needs no other worker.
        """
        if not (self.follows_network and self.factors.network.has_changed()):
            return None
        codes = self.codes(alone=True)
        if not self._encode_users and are_same_codes(codes, self.factors.code_tensor()):
            return None  # a callback restored the network, U and V together
        users = self.factors.user_side()
        return self._swept(users, codes, self._user_codes(), 1, self.sweeper.alone())

    def finish(self) -> None:
        """Follow any other weights that an optimizer or a callback left in the network."""
        solution = self.preview()
        if solution is not None:
            self.factors.store(solution)
        self.factors.network = Fingerprint(self._network_weights())

    def losses(self, solution: Solution) -> dict[str, float]:
        """Compute the objective's terms that involve U or V, summed over everything."""
        priors = self.factors.priors(solution.codes)
        users, items, _, user_codes = solution
        return self.sweeper.losses(users, items, priors, self.factors.strengths(), user_codes)

    def _swept(
        self,
        users: Side,
        codes: Array,
        user_codes: np.ndarray | None,
        sweeps: int,
        sweeper: Sweeper,
    ) -> Solution:
        priors = self.factors.priors(codes)
        strengths = self.factors.strengths()
        for _ in range(sweeps):
            users, items = sweeper.sweep(users, priors, strengths, user_codes)
        _ = users.gram  # the losses and the next sweep both need it
        return Solution(users, items, codes, user_codes)


def jittered(priors: Array, seed: int) -> Side:
    """Make a V to start from. Without the jitter, no sweep could leave the priors' span."""
    jitter = keras.random.normal(tuple(priors.shape), stddev=priors.shape[1] ** -0.5, seed=seed)
    return bridge.side_of(priors + 0.2 * bridge.array_of(jitter))


def are_same_codes(first: Array, second: Array) -> bool:
    first, second = (bridge.engine().on_host(bridge.array_of(codes)) for codes in (first, second))
    return bool(np.abs(first - second).max() <= _SAME_CODE * np.abs(first).max())


def weights_beside(model: keras.Model, factors: Factors) -> list[keras.Variable]:
    """List all of a model's weights but those of its `Factors` layer."""
    left_out = {id(weight) for weight in factors.weights}
    return [weight for weight in model.weights if id(weight) not in left_out]
