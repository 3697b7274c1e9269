"""The closed-form half of training: U and V for some likes, around an encoder's codes."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import keras
import tensorflow as tf

from cdlkeras.als.sweeps import MANY_LIKES, Side, Sweeper, jittered
from cdlkeras.data.dataset import Dataset
from cdlkeras.errors import CDLError
from cdlkeras.layers.factor_store import Fingerprint, Solution
from cdlkeras.layers.factors import Factors
from cdlkeras.system import return_memory
from cdlkeras.training.tuning.rules import starting_choice

Encode = Callable[[], Any]  # gives every item's code, [items, K]
_FIRST_SWEEPS = 2
_SAME_CODE = 1e-5  # two devices' rounding stays below this share of the largest value


class Solver:
    """Solves the U and V of a `Factors` layer.

    Args:
        factors: Where U and V are kept.
        data: The likes.
        encode: Gives the codes of the network as it is.
        network_weights: The weights that the codes may depend on.
        strategy: Divides the rows among its replicas.
        encode_together: The same as `encode`, if the workers can share that work too.
        seed: Decides where V starts.

    Attributes:
        follows_network: False while U and V are posterior means, which belong to no one network.
    """

    def __init__(
        self,
        factors: Factors,
        data: Dataset,
        encode: Encode,
        network_weights: Callable[[], Sequence[keras.Variable]],
        strategy: tf.distribute.Strategy | None = None,
        encode_together: Encode | None = None,
        seed: int = 0,
    ) -> None:
        self.factors = factors
        self.data = data
        self.follows_network = True
        self._encode = encode
        self._encode_together = encode_together or encode
        self._network_weights = network_weights
        self._strategy = strategy
        self._seed = seed

    @cached_property
    def sweeper(self) -> Sweeper:
        sweeper = Sweeper(self.data.likes, self.factors.factors, self._strategy)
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
            items = Side(tf.concat([factors.items[:solved], priors[solved:]], 0))
        else:
            items = Side(factors.items.value)
        solution = Solution(self.sweeper.users(items, factors.strengths()), items, codes)
        if not solved:
            solution = self._swept(solution.users, codes, _FIRST_SWEEPS, self.sweeper)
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

    def codes(self, alone: bool = False) -> tf.Tensor:
        """Encode every item. Unless `alone`, every worker must call it."""
        codes = self._encode() if alone else self._encode_together()
        codes = tf.cast(tf.convert_to_tensor(codes), tf.float32)
        expected = [len(self.data.item_ids), self.factors.factors]
        if codes.shape.as_list() != expected:
            raise CDLError(
                f"encode must return {expected}, a code for each of the data's items in their "
                f"order, but returns {codes.shape.as_list()}."
            )
        return codes

    def solve(self, sweeps: int = 1) -> Solution:
        """Update V and then U from the network as it is. Every worker must call it."""
        self.factors.release_views()
        users = self.factors.user_side()
        codes = self.codes()
        self.factors.store_codes(codes)  # so that the old ones are freed before V is solved
        solution = self._swept(users, codes, sweeps, self.sweeper)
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
        if are_same_codes(codes, self.factors.codes.value):
            return None  # a callback restored the network, U and V together
        return self._swept(self.factors.user_side(), codes, 1, self.sweeper.alone())

    def finish(self) -> None:
        """Follow any other weights that an optimizer or a callback left in the network."""
        solution = self.preview()
        if solution is not None:
            self.factors.store(solution)
        self.factors.network = Fingerprint(self._network_weights())

    def losses(self, solution: Solution) -> dict[str, float]:
        """Compute the objective's terms that involve U or V, summed over everything."""
        priors = self.factors.priors(solution.codes)
        return self.sweeper.losses(solution.users, solution.items, priors, self.factors.strengths())

    def _swept(self, users: Side, codes: tf.Tensor, sweeps: int, sweeper: Sweeper) -> Solution:
        priors = self.factors.priors(codes)
        strengths = self.factors.strengths()
        for _ in range(sweeps):
            users, items = sweeper.sweep(users, priors, strengths)
        _ = users.gram  # the losses and the next sweep both need it
        return Solution(users, items, codes)


def are_same_codes(first: tf.Tensor, second: tf.Tensor) -> bool:
    largest_difference = tf.reduce_max(tf.abs(first - second))
    return bool(largest_difference <= _SAME_CODE * tf.reduce_max(tf.abs(first)))


def weights_beside(model: keras.Model, factors: Factors) -> list[keras.Variable]:
    """List all of a model's weights but those of its `Factors` layer."""
    left_out = {id(weight) for weight in factors.weights}
    # Not `model.weights`, with which a CDL would first bring U and V up to date.
    weights = keras.layers.Layer.weights.fget(model)
    return [weight for weight in weights if id(weight) not in left_out]
