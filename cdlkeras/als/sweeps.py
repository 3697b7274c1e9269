"""A full sweep of CDL's two closed-form updates, and the objective that it lowers."""

import copy
from functools import cached_property
from typing import NamedTuple

import scipy.sparse as sp
import tensorflow as tf

from cdlkeras.als import solver
from cdlkeras.als.graphs import Traced, divided, exact_products


class Side:
    """U or V, with the Gram matrix that every use of it needs, computed once."""

    def __init__(self, factors: tf.Tensor) -> None:
        self.factors = tf.convert_to_tensor(factors)

    @cached_property
    def gram(self) -> tf.Tensor:
        return solver.gram(self.factors)


class Strengths(NamedTuple):
    """The paper's a, b, λ_u and λ_v, as scalar tensors so that new values need no new graph."""

    a: tf.Tensor
    b: tf.Tensor
    lambda_u: tf.Tensor
    lambda_v: tf.Tensor

    @classmethod
    def of(cls, a: float, b: float, lambda_u: float, lambda_v: float) -> "Strengths":
        return cls(*(tf.constant(value, tf.float32) for value in (a, b, lambda_u, lambda_v)))

    def for_users(self, items: Side) -> solver.Shared:
        return solver.Shared(items.factors, items.gram, self.a, self.b, self.lambda_u)

    def for_items(self, users: Side) -> solver.Shared:
        return solver.Shared(users.factors, users.gram, self.a, self.b, self.lambda_v)


class Sweeper:
    """Solves U and V for one matrix of likes, `[users, items]`, on the device."""

    def __init__(
        self, likes: sp.csr_array, factors: int, strategy: tf.distribute.Strategy | None = None
    ) -> None:
        self.by_user = solver.group_rows(likes, factors)
        self.by_item = solver.group_rows(likes.T.tocsr(), factors)
        self._shape = (likes.shape[0], factors)
        self.strategy = strategy if strategy and strategy.num_replicas_in_sync > 1 else None

    def alone(self) -> "Sweeper":
        """The same, without the other replicas."""
        twin = copy.copy(self)
        twin.strategy = None
        return twin

    @exact_products()
    def users(self, items: Side, strengths: Strengths, noise: solver.Noise | None = None) -> Side:
        """U given V, in which a user with no like gets zero. With `noise`, a draw of it."""
        shared, empty = strengths.for_users(items), tf.zeros(self._shape)
        if noise is not None:
            empty = solver.draw_empty(shared, empty, noise)
        return Side(_update(self.strategy, empty, self.by_user, shared, None, noise))

    @exact_products()
    def items(
        self,
        users: Side,
        priors: tf.Tensor,
        strengths: Strengths,
        noise: solver.Noise | None = None,
    ) -> Side:
        """V given U, in which an item with no like gets its prior mean. With `noise`, a draw."""
        shared = strengths.for_items(users)
        empty = priors if noise is None else solver.draw_empty(shared, priors, noise)
        return Side(_update(self.strategy, empty, self.by_item, shared, priors, noise))

    def sweep(self, users: Side, priors: tf.Tensor, strengths: Strengths) -> tuple[Side, Side]:
        """V, then U. Ending on U makes fold-in and explanations agree with the stored vectors."""
        items = self.items(users, priors, strengths)
        return self.users(items, strengths), items

    def first_users(self, priors: tf.Tensor, strengths: Strengths, seed: int) -> Side:
        """A U to start from. Without the jitter, no sweep could leave the span of the priors."""
        jitter = tf.random.stateless_normal(priors.shape, [seed, 0], stddev=priors.shape[1] ** -0.5)
        return self.users(Side(priors + 0.2 * jitter), strengths)

    @exact_products()
    def losses(
        self, users: Side, items: Side, priors: tf.Tensor, strengths: Strengths
    ) -> dict[str, float]:
        """The objective's terms that involve U or V, summed over everything."""
        error = _squared_error(self.by_user, users.factors, strengths.for_users(items))
        return {
            "rating_loss": float(error) / 2,
            "user_loss": float(strengths.lambda_u * tf.nn.l2_loss(users.factors)),
            "offset_loss": float(strengths.lambda_v * tf.nn.l2_loss(items.factors - priors)),
        }


@Traced
def _update(
    strategy: tf.distribute.Strategy | None,
    empty: tf.Tensor,
    rows: solver.Rows,
    shared: solver.Shared,
    prior: tf.Tensor | None,
    noise: solver.Noise | None,
) -> tf.Tensor:
    """Every row: solved, or else taken from `empty`."""
    ids, solved = divided(strategy, lambda share: solver.solve(rows, shared, prior, noise, share))
    # As a scatter, but several times faster on a CPU.
    stitched = tf.dynamic_stitch(
        [tf.range(tf.shape(empty)[0]), tf.cast(ids, tf.int32)], [empty, solved]
    )
    return tf.ensure_shape(stitched, empty.shape)


_squared_error = Traced(solver.squared_error)
