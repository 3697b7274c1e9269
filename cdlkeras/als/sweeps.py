"""A full sweep of CDL's two closed-form updates, and the objective that it lowers."""

import copy
from typing import NamedTuple

import scipy.sparse as sp
import tensorflow as tf

from cdlkeras.als import solver
from cdlkeras.als.graphs import Traced, divided, exact_products


class Strengths(NamedTuple):
    """The paper's a, b, λ_u and λ_v, as scalar tensors so that new values need no new graph."""

    a: tf.Tensor
    b: tf.Tensor
    lambda_u: tf.Tensor
    lambda_v: tf.Tensor

    @classmethod
    def of(cls, a: float, b: float, lambda_u: float, lambda_v: float) -> "Strengths":
        return cls(*(tf.constant(value, tf.float32) for value in (a, b, lambda_u, lambda_v)))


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
    def users(self, items: tf.Tensor, strengths: Strengths) -> tf.Tensor:
        """U given V. A user with no like gets zero."""
        a, b, lambda_u, _ = strengths
        arguments = (self.by_user, items, a, b, lambda_u, None, None)
        return _update(self.strategy, tf.zeros(self._shape), arguments)

    @exact_products()
    def items(self, users: tf.Tensor, priors: tf.Tensor, strengths: Strengths) -> tf.Tensor:
        """V given U and its prior means. An item with no like gets exactly its prior mean."""
        a, b, _, lambda_v = strengths
        return _update(self.strategy, priors, (self.by_item, users, a, b, lambda_v, priors, None))

    @exact_products()
    def draw_users(self, items: tf.Tensor, strengths: Strengths, noise: solver.Noise) -> tf.Tensor:
        """Every user's vector from its Gaussian conditional."""
        a, b, lambda_u, _ = strengths
        empty = solver.solve_empty(items, b, lambda_u, tf.zeros(self._shape), noise)
        return _update(self.strategy, empty, (self.by_user, items, a, b, lambda_u, None, noise))

    @exact_products()
    def draw_items(
        self, users: tf.Tensor, priors: tf.Tensor, strengths: Strengths, noise: solver.Noise
    ) -> tf.Tensor:
        """Every item's vector from its Gaussian conditional."""
        a, b, _, lambda_v = strengths
        empty = solver.solve_empty(users, b, lambda_v, priors, noise)
        return _update(self.strategy, empty, (self.by_item, users, a, b, lambda_v, priors, noise))

    def sweep(
        self, users: tf.Tensor, priors: tf.Tensor, strengths: Strengths
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """V, then U. Ending on U makes fold-in and explanations agree with the stored vectors."""
        items = self.items(users, priors, strengths)
        return self.users(items, strengths), items

    def first_users(self, priors: tf.Tensor, strengths: Strengths, seed: int) -> tf.Tensor:
        """A U to start from. Without the jitter, no sweep could leave the span of the priors."""
        jitter = tf.random.stateless_normal(priors.shape, [seed, 0], stddev=priors.shape[1] ** -0.5)
        return self.users(priors + 0.2 * jitter, strengths)

    def losses(
        self, users: tf.Tensor, items: tf.Tensor, priors: tf.Tensor, strengths: Strengths
    ) -> dict[str, float]:
        """The objective's terms that involve U or V, summed over everything."""
        terms = _losses(self.by_user, users, items, priors, strengths)
        return {name: float(value) for name, value in terms.items()}


@Traced
def _update(
    strategy: tf.distribute.Strategy | None, default: tf.Tensor, arguments: tuple[tf.Tensor, ...]
) -> tf.Tensor:
    rows, fixed, a, b, regularization, prior, noise = arguments
    ids, solved = divided(
        strategy, lambda share: solver.solve(rows, fixed, a, b, regularization, prior, noise, share)
    )
    # As a scatter, but several times faster on a CPU.
    stitched = tf.dynamic_stitch(
        [tf.range(tf.shape(default)[0]), tf.cast(ids, tf.int32)], [default, solved]
    )
    return tf.ensure_shape(stitched, default.shape)


@Traced
def _losses(
    by_user: solver.Rows,
    users: tf.Tensor,
    items: tf.Tensor,
    priors: tf.Tensor,
    strengths: Strengths,
) -> dict[str, tf.Tensor]:
    a, b, lambda_u, lambda_v = strengths
    return {
        "rating_loss": solver.squared_error(by_user, users, items, a, b) / 2,
        "user_loss": lambda_u * tf.nn.l2_loss(users),
        "offset_loss": lambda_v * tf.nn.l2_loss(items - priors),
    }
