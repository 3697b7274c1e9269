"""The order in which an epoch's steps go through the items."""

import itertools
from collections.abc import Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import keras
import numpy as np


class Batching(NamedTuple):
    """How an epoch goes through the items.

    Attributes:
        items: How many there are.
        size: How many a batch has, over all replicas.
        steps: How many batches an epoch has.
        seed: Decides their order and their noise, together with the epoch.
        targets: For a subclass's own outputs: arrays with a row an item, or None.
    """

    items: int
    size: int
    steps: int
    seed: int
    targets: Any = None

    def rows_from(self, first_epoch: int) -> Iterator[Any]:
        """Yield endless batches of item rows, with those rows of any targets.

        The order depends on the seed and the epoch alone. An epoch's last batch is filled up from
        its first, so that all have one shape, and every replica always has work.
        """
        for epoch in itertools.count(first_epoch):
            order = np.random.default_rng([self.seed, 1, epoch]).permutation(self.items)
            for rows in np.resize(order, (self.steps, self.size)):
                if self.targets is None:
                    yield rows
                else:
                    yield rows, keras.tree.map_structure(itemgetter(rows), self.targets)
