"""A full sweep of CDL's two closed-form updates, and the objective that it lowers."""

from collections.abc import Sequence
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.als import compiled
from cdlkeras.als.equations import Array, Noise, Shared, shaken
from cdlkeras.als.workers import Workers
from cdlkeras.system import return_memory

MANY_LIKES = 1_000_000  # from here on, memory matters more than a moment's time

Engine = ModuleType  # `compiled` or `batched`, which have the same functions


class Side:
    """U or V as an engine's array, with the Gram matrix that every use of it needs."""

    def __init__(
        self, factors: Any, engine: Engine = compiled, gram: np.ndarray | None = None
    ) -> None:
        self.factors = engine.array(factors)
        self.known_gram = gram
        self._engine = engine

    @property
    def gram(self) -> np.ndarray:
        if self.known_gram is None:
            self.known_gram = self._engine.gram(self.factors)
        return self.known_gram

    def on_host(self) -> np.ndarray:
        """Return the factors as NumPy's array."""
        return self._engine.on_host(self.factors)


class Strengths(NamedTuple):
    """The paper's a, b, λ_u and λ_v. Each is a number, or a scalar tensor."""

    a: Any
    b: Any
    lambda_u: Any
    lambda_v: Any

    def for_users(self, items: Side) -> Shared:
        """Return what the users' equations share."""
        return Shared(items.factors, items.gram, *map(float, (self.a, self.b, self.lambda_u)))

    def for_items(self, users: Side) -> Shared:
        """Return what the items' equations share."""
        return Shared(users.factors, users.gram, *map(float, (self.a, self.b, self.lambda_v)))


class _Half:
    """The likes of one side's rows. With `workers`, it solves only this worker's stretch."""

    def __init__(
        self,
        likes: sp.sparray,
        factors: int,
        engine: Engine,
        devices: Sequence[str],
        workers: Workers | None,
    ) -> None:
        self._likes = likes
        self._factors = factors
        self._engine = engine
        self._devices = devices
        self._workers = workers

    def require_sides(self, this: Array | None, other: Array) -> None:
        """Check the shapes of both sides, since neither engine checks its indices."""
        for side, rows in zip((this, other), self._likes.shape, strict=True):
            if side is not None and tuple(side.shape) != (rows, self._factors):
                raise ValueError(
                    f"The shape {tuple(side.shape)} is incompatible with {(rows, self._factors)}."
                )

    @cached_property
    def _stretches(self) -> list[slice]:
        assert self._workers
        lengths = self._likes.count_nonzero(axis=1).astype(float)
        size = self._factors
        return self._workers.stretches(lengths * np.minimum(lengths + 16, size) + 4 * size)

    def _own(self, rows: Any) -> Any:
        """Take this worker's stretch of something that has all rows."""
        if rows is None or not self._workers:
            return rows
        return rows[self._stretches[self._workers.number]]

    @cached_property
    def rows(self) -> Any:
        """This worker's likes, as the engine lays them out."""
        likes = self._own(self._likes).tocsr()
        return self._engine.group_rows(likes, self._factors, *self._devices)

    def update(self, shared: Shared, prior: Array | None, noise: Noise | None) -> Side:
        """Solve this side around its prior means, or else around zero. With `noise`, draw it."""
        engine = self._engine
        self.require_sides(prior, shared.fixed)
        if self._likes.nnz > MANY_LIKES:
            return_memory()
        empty = prior
        if noise is not None:
            prior, empty = map(engine.array, self._shaken(shared, prior, noise))
        solved = engine.update(self.rows, shared, self._own(prior), self._own(empty))
        if not self._workers:
            return Side(solved, engine)
        everyones = compiled.zeros((self._likes.shape[0], self._factors))
        self._own(everyones)[:] = engine.on_host(solved)
        self._workers.exchange(everyones, self._stretches)
        return Side(everyones, engine)

    def _shaken(
        self, shared: Shared, prior: Array | None, noise: Noise
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add the noise on the host, where a product over all likes has no limit of size."""
        on_host = self._engine.on_host
        shape = (self._likes.shape[0], self._factors)
        means = np.zeros(shape, np.float32) if prior is None else on_host(prior)
        return shaken(
            means, self._likes.tocsr(), shared._replace(fixed=on_host(shared.fixed)), noise
        )

    def likes_error(self, solved: Array, shared: Shared) -> float:
        error = self._engine.likes_error(self.rows, self._own(solved), shared)
        return float(self._workers.gather(np.array(error)).sum() if self._workers else error)


class Sweeper:
    """Solves U and V for one matrix of likes.

    Args:
        likes: `[users, items]`.
        factors: K.
        engine: Solves the rows, and decides the kind of array.
        devices: Several accelerators to divide the rows among.
        workers: Several processes to divide them among. All must then make the same calls.
    """

    def __init__(
        self,
        likes: sp.csr_array,
        factors: int,
        engine: Engine = compiled,
        devices: Sequence[str] = (),
        workers: Workers | None = None,
    ) -> None:
        self.engine = engine
        self._likes = likes
        self._factors = factors
        self._devices = devices
        self._workers = workers
        self.by_user = _Half(likes, factors, engine, devices, workers)
        self.by_item = _Half(likes.T, factors, engine, devices, workers)

    def alone(self) -> "Sweeper":
        """Return the same, without the other workers."""
        if not self._workers:
            return self
        return Sweeper(self._likes, self._factors, self.engine, self._devices)

    def users(
        self,
        items: Side,
        strengths: Strengths,
        noise: Noise | None = None,
        priors: Array | None = None,
    ) -> Side:
        """Solve U given V; a user with no like gets their prior mean. With `noise`, draw it."""
        priors = None if priors is None else self.engine.array(priors)
        return self.by_user.update(strengths.for_users(items), priors, noise)

    def items(
        self, users: Side, priors: Array, strengths: Strengths, noise: Noise | None = None
    ) -> Side:
        """Solve V given U; an item with no like gets its prior mean. With `noise`, draw it."""
        return self.by_item.update(strengths.for_items(users), self.engine.array(priors), noise)

    def sweep(
        self, users: Side, priors: Array, strengths: Strengths, user_priors: Array | None = None
    ) -> tuple[Side, Side]:
        """Solve V, then U. Ending on U makes fold-in and explanations agree with it."""
        items = self.items(users, priors, strengths)
        return self.users(items, strengths, priors=user_priors), items

    def losses(
        self,
        users: Side,
        items: Side,
        priors: Array,
        strengths: Strengths,
        user_priors: Array | None = None,
    ) -> dict[str, float]:
        """Compute the objective's terms that involve U or V, summed over everything."""
        self.by_user.require_sides(users.factors, items.factors)
        _, b, lambda_u, lambda_v = map(float, strengths)
        as_zeros = b * float(np.sum(users.gram * items.gram, dtype=float))
        likes = self.by_user.likes_error(users.factors, strengths.for_users(items))
        offsets = self.engine.squared_distance(items.factors, self.engine.array(priors))
        if user_priors is None:
            user_offsets = float(np.trace(users.gram))
        else:
            user_offsets = self.engine.squared_distance(
                users.factors, self.engine.array(user_priors)
            )
        return {
            "rating_loss": (as_zeros + likes) / 2,
            "user_loss": lambda_u / 2 * user_offsets,
            "offset_loss": lambda_v / 2 * offsets,
        }
