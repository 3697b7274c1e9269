"""The closed-form half of a run: U and V for some likes, around the network's codes."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from cdlkeras.als.sweeps import Side, Sweeper
from cdlkeras.data.dataset import Dataset
from cdlkeras.training.feed import Feed
from cdlkeras.training.trainable import Trainable


class Solver:
    """Making one also gives the model the likes' counts, on which the prior means depend."""

    def __init__(self, model: Trainable, feed: Feed, data: Dataset) -> None:
        self._latent, self._encoding, self._feed = model.latent, model.encoding, feed
        self.sweeper = Sweeper(data.likes, model.settings.factors, model.distribute_strategy)
        model.latent.put(log_counts=np.log1p(data.like_counts()))
        if model.settings.popularity is not None:
            model.latent.put(popularity=model.settings.popularity)

    def priors(self, divide: bool = True) -> tf.Tensor:
        """The prior means of V, from the network as it is."""
        codes = self._encoding.of_feed(self._feed, divide)
        self._latent.put(codes=codes, fingerprint=self._encoding.fingerprint())
        return codes + self._latent.lift()

    def solve(
        self, sweeps: int = 1, *, epochs: int = 0, alone: bool = False, priors: tf.Tensor = None
    ) -> Callable[[], dict[str, float]]:
        """Update U and V from the network as it is. Returns a way to get their loss terms.

        Every worker must call it, unless it is to work `alone`.
        """
        sweeper = self.sweeper.alone() if alone else self.sweeper
        strengths = self._latent.strengths()
        priors = self.priors(not alone) if priors is None else priors
        users = self._latent.user_side()
        for _ in range(sweeps):
            users, items = sweeper.sweep(users, priors, strengths)
        _ = users.gram  # the losses and the next sweep both need it
        self._latent.store(users, items, epochs)
        return lambda: sweeper.losses(users, items, priors, strengths)

    def solve_users(self, items: Side) -> None:
        """Take `items` as V, and update U alone."""
        self._latent.store(self.sweeper.users(items, self._latent.strengths()), items)

    def place_newcomers(self) -> None:
        """Give new items their prior means, and solve U. With nothing new, nothing changes."""
        solved = self._latent.solved_items()
        self.solve_users(Side(tf.concat([self._latent.items[:solved], self.priors()[solved:]], 0)))
