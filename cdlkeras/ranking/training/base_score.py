"""The first stage: the weights that go into the vectors, so that those rank well alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cdlkeras.evaluation.top_k import batches, leave_out, products_at, top_k
from cdlkeras.evaluation.validation import ValidationSplit
from cdlkeras.ranking.training.examples import Columns, Examples
from cdlkeras.ranking.training.threads import side_by_side
from cdlkeras.ranking.training.trainer import train
from cdlkeras.vectors import new_items
from cdlkeras.vectors.calibration import mixture
from cdlkeras.vectors.item_features import FEATURES, PRIOR, ItemStatistics, ItemWeight, Weights
from cdlkeras.vectors.spreads import covariance_of, spreads

_LEAST_NEW_LIKES = 20


@dataclass(frozen=True)
class BaseTrial:
    """One fit of U and V, as the users of a validation split see it. `users` are theirs."""

    split: ValidationSplit
    statistics: ItemStatistics
    users: np.ndarray
    items: np.ndarray
    codes: np.ndarray

    @cached_property
    def _spreads(self) -> np.ndarray:
        return spreads(self.users, covariance_of(self.items, self.split.train.like_counts() > 0))

    def _tastes(self, weights: Weights) -> np.ndarray:
        """Compute g(user) u, `[users, K]`."""
        log_spreads = np.log(self._spreads)
        sizes = np.exp(weights["contrast"] * (log_spreads - log_spreads.mean()).clip(-9, 9))
        return sizes / self._spreads * self.users

    def _vectors(self, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
        """Compute the users' and the items' vectors that rank, with the bias as one more factor."""
        users = np.column_stack([self._tastes(weights), np.ones(len(self.users), np.float32)])
        item_weights = self.statistics.item_weights(weights)
        items = np.empty((len(self.items), self.items.shape[1] + 1), np.float32)
        mixture(self.items, self.codes, item_weights, out=items[:, :-1])
        items[:, -1] = item_weights[:, ItemWeight.BIAS]
        return users, items

    def lists(self, weights: Weights, k: int) -> np.ndarray:
        """Rank for each user by the base score, and return the items' rows, `[users, k]`."""
        rows, _ = top_k(*self._vectors(weights), k, self.split.seen, self.split.allowed)
        return rows

    def learned(self, seed: int, rough: Weights = PRIOR) -> Weights:
        """Learn the weights. The `rough` ones guide the choice of negatives."""
        split = self.split
        examples = self._examples(rough, np.random.default_rng([seed, 3]))
        names = [feature.name for feature in FEATURES]
        weights = dict(zip(names, train(examples, FEATURES)[:, 0].tolist(), strict=True))

        likes_of_unliked_items = np.sum(~self.statistics.liked[split.held_out.indices])
        knows_newness = len(split.clock) > 0 and likes_of_unliked_items >= _LEAST_NEW_LIKES
        return PRIOR | weights | {new_items.KNOWN: float(knows_newness)}

    def _examples(self, rough: Weights, rng: np.random.Generator) -> Examples:
        split = self.split
        user_vectors, item_vectors = self._vectors(rough)
        tastes = self._tastes(PRIOR)

        def of_batch(batch: slice, own_rng: np.random.Generator) -> Examples:
            guess = user_vectors[batch] @ item_vectors.T
            leave_out(guess, split.seen[batch], split.allowed)
            columns = Columns.of(split.held_out[batch], [guess], own_rng)
            features = self._features(tastes[batch], columns.items)
            offsets = np.zeros(columns.items.shape)
            everyone = np.ones((len(guess), 1), np.float32)
            return Examples.of(columns, features, offsets, everyone, split.users[batch])

        all_batches = ((batch, *rng.spawn(1)) for batch in batches(*split.held_out.shape))
        return Examples.joined(side_by_side(of_batch, all_batches))

    def _features(self, tastes: np.ndarray, items: np.ndarray) -> list[np.ndarray]:
        """Compute each feature for some users' own `items`, `[users, n]`."""
        multiplied = {
            ItemWeight.FACTORS: products_at(tastes, self.items, items),
            ItemWeight.CODE: products_at(tastes, self.codes, items),
            ItemWeight.BIAS: np.float32(1),
        }
        return [
            values.take(items) * multiplied[feature.multiplies]
            for feature, values in zip(FEATURES, self.statistics.features, strict=True)
        ]
