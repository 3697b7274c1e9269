"""A full sweep of CDL's two closed-form updates, and the objective that it lowers."""

import copy
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from cdlkeras.als import batched
from cdlkeras.als.equations import Noise, Shared, shaken
from cdlkeras.als.graphs import Workers, exact_products, has_gpu
from cdlkeras.system import return_memory

if TYPE_CHECKING:
    from cdlkeras.als import compiled


MANY_LIKES = 1_000_000  # from here on, memory matters more than a moment's time


class Side:
    """U or V, with the Gram matrix that every use of it needs, computed once."""

    def __init__(self, factors: tf.Tensor, gram: tf.Tensor | None = None) -> None:
        self.factors = tf.convert_to_tensor(factors)
        self.known_gram = gram

    @property
    def gram(self) -> tf.Tensor:
        from cdlkeras.als import compiled  # here and below, so that only training imports Numba

        if self.known_gram is None:
            solver = batched if has_gpu() else compiled
            self.known_gram = solver.gram(self.factors)
        return self.known_gram


def jittered(priors: tf.Tensor, seed: int) -> Side:
    """Make a V to start from. Without the jitter, no sweep could leave the priors' span."""
    jitter = tf.random.stateless_normal(priors.shape, [seed, 0], stddev=priors.shape[1] ** -0.5)
    jitter *= 0.2
    return Side(priors + jitter)


class Strengths(NamedTuple):
    """The paper's a, b, λ_u and λ_v, as scalar tensors so that new values need no new graph."""

    a: tf.Tensor
    b: tf.Tensor
    lambda_u: tf.Tensor
    lambda_v: tf.Tensor

    @classmethod
    def of(cls, a: float, b: float, lambda_u: float, lambda_v: float) -> "Strengths":
        """Make them from numbers."""
        return cls(*(tf.constant(value, tf.float32) for value in (a, b, lambda_u, lambda_v)))

    def for_users(self, items: Side) -> Shared:
        """Return what the users' equations share."""
        return Shared(items.factors, items.gram, self.a, self.b, self.lambda_u)

    def for_items(self, users: Side) -> Shared:
        """Return what the items' equations share."""
        return Shared(users.factors, users.gram, self.a, self.b, self.lambda_v)


class _Half:
    """The likes of one side's rows, in each form that gets asked for.

    With `workers` on CPUs, it holds and solves only this worker's stretch of the rows.
    """

    def __init__(
        self, likes: sp.sparray, factors: int, in_ops: bool, workers: Workers | None
    ) -> None:
        self._likes = likes
        self._factors = factors
        self._in_ops = in_ops
        self._workers = workers if workers and likes.shape[0] >= workers.count else None

    def require_sides(self, this: tf.Tensor | None, other: tf.Tensor) -> None:
        """Check the shapes of both sides, since compiled loops do not check their indices."""
        for side, rows in zip((this, other), self._likes.shape, strict=True):
            if side is not None:
                tf.TensorShape([rows, self._factors]).assert_is_compatible_with(side.shape)

    @cached_property
    def _edges(self) -> list[int]:
        assert self._workers
        lengths = self._likes.count_nonzero(axis=1).astype(float)
        size = self._factors
        return self._workers.edges(lengths * np.minimum(lengths + 16, size) + 4 * size)

    @property
    def stretch(self) -> slice:
        """The rows that this worker solves."""
        if not self._workers:
            return slice(0, self._likes.shape[0])
        return slice(*self._edges[self._workers.number :][:2])

    @cached_property
    def rows(self) -> "batched.Rows | compiled.Rows":
        from cdlkeras.als import compiled

        group = batched.group_rows if self._in_ops else compiled.group_rows
        likes = self._likes[self.stretch] if self._workers else self._likes
        return group(likes.tocsr(), self._factors)

    def update(
        self,
        empty: tf.Tensor | None,
        shared: Shared,
        prior: tf.Tensor | None,
        strategy: tf.distribute.Strategy | None,
    ) -> Side:
        """Solve this side. A row with no like is taken from `empty`, or else is zero."""
        from cdlkeras.als import compiled

        rows = self.rows
        stretch = self.stretch
        count = self._likes.shape[0]
        if isinstance(rows, batched.Rows):
            empty = tf.zeros([count, self._factors]) if empty is None else empty
            return Side(batched.update(empty, rows, shared, prior, strategy))
        solved = compiled.zeros((count, self._factors))
        if empty is not None:
            solved[stretch] = np.asarray(empty)[stretch]
        compiled.update(solved[stretch], rows, shared, None if prior is None else prior[stretch])
        if self._workers:
            self._workers.exchange(solved, self._edges)
        return Side(compiled.as_tensor(solved))

    def likes_error(self, solved: tf.Tensor, shared: Shared) -> float:
        from cdlkeras.als import compiled

        if isinstance(self.rows, batched.Rows):
            return float(batched.likes_error(self.rows, solved, shared))
        error = compiled.likes_error(self.rows, np.asarray(solved)[self.stretch], shared)
        workers = self._workers
        if not workers:
            return error
        errors = np.full(workers.count, error)
        workers.exchange(errors, list(range(workers.count + 1)))
        return float(errors.sum())

    @cached_property
    def tensor(self) -> tf.SparseTensor:
        pairs = self._likes.tocsr().tocoo()
        return tf.SparseTensor(np.column_stack(pairs.coords), np.float32(pairs.data), pairs.shape)


class Sweeper:
    """Solves U and V for one matrix of likes, `[users, items]`, on the device."""

    def __init__(
        self, likes: sp.csr_array, factors: int, strategy: tf.distribute.Strategy | None = None
    ) -> None:
        self.strategy = strategy if strategy and strategy.num_replicas_in_sync > 1 else None
        self._likes = likes
        self._factors = factors
        self._workers = None if has_gpu() else Workers.of(self.strategy)
        # Within one process, only TensorFlow's ops can be divided among replicas.
        in_ops = has_gpu() or bool(self.strategy and not self._workers)
        self.by_user = _Half(likes, factors, in_ops, self._workers)
        self.by_item = _Half(likes.T, factors, in_ops, self._workers)

    def alone(self) -> "Sweeper":
        """Make the same, without the other replicas."""
        if self._workers:
            return Sweeper(self._likes, self._factors)
        twin = copy.copy(self)
        twin.strategy = None
        return twin

    def users(self, items: Side, strengths: Strengths, noise: Noise | None = None) -> Side:
        """Solve U given V, in which a user with no like gets zero. With `noise`, draw it."""
        return self._update(self.by_user, strengths.for_users(items), None, noise)

    def items(
        self, users: Side, priors: tf.Tensor, strengths: Strengths, noise: Noise | None = None
    ) -> Side:
        """Solve V given U; an item with no like gets its prior mean. With `noise`, draw it."""
        return self._update(self.by_item, strengths.for_items(users), priors, noise)

    @exact_products()
    def _update(
        self, half: _Half, shared: Shared, prior: tf.Tensor | None, noise: Noise | None
    ) -> Side:
        half.require_sides(prior, shared.fixed)
        empty = prior
        if self._likes.nnz > MANY_LIKES:
            return_memory()
        if noise is not None:
            means = tf.zeros([self._likes.shape[0], self._factors]) if prior is None else prior
            prior, empty = shaken(means, half.tensor, shared, noise)
        return half.update(empty, shared, prior, self.strategy)

    def sweep(self, users: Side, priors: tf.Tensor, strengths: Strengths) -> tuple[Side, Side]:
        """Solve V, then U. Ending on U makes fold-in and explanations agree with it."""
        items = self.items(users, priors, strengths)
        return self.users(items, strengths), items

    @exact_products()
    def losses(
        self, users: Side, items: Side, priors: tf.Tensor, strengths: Strengths
    ) -> dict[str, float]:
        """Compute the objective's terms that involve U or V, summed over everything."""
        self.by_user.require_sides(users.factors, items.factors)
        as_zeros = strengths.b * tf.reduce_sum(users.gram * items.gram)
        likes = self.by_user.likes_error(users.factors, strengths.for_users(items))
        return {
            "rating_loss": (float(as_zeros) + likes) / 2,
            "user_loss": float(strengths.lambda_u * tf.nn.l2_loss(users.factors)),
            "offset_loss": float(strengths.lambda_v * tf.nn.l2_loss(items.factors - priors)),
        }
