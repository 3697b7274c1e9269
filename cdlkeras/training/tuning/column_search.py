"""Chooses the network's share of a code, and the columns' weights, by items that were held out."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cdlkeras.data.blocks import evenly
from cdlkeras.data.corpus import principal_directions
from cdlkeras.data.parts import with_appeal
from cdlkeras.evaluation.new_items import NewItems, is_clear_gain
from cdlkeras.training.ridge import Blocks, ColumnSettings, LinearMap

_SHARES = (0.1, 0.25, 0.5, 0.75, 1.0)
_APPEALS = (0.0, 0.25, 0.5, 1.0)
_STEP = 3.0
_MOST_STEPS = 3
_MOST_SOLVES = 40
# A trial fits only V's strongest directions, for some of the items.
_DIRECTIONS = 64
_MOST_ITEMS = 10_000


class ColumnSearch:
    """Tries settings on one trial fit.

    Args:
        blocks: What the linear map reads.
        rows: The items that it may learn from.
        vectors: Their V.
        log_likes: Their ln(1 + likes), less its mean.
        new_items: The items that were held out.
        users: U of the users who judge them.
        network_codes: The network's own codes for them.
    """

    def __init__(
        self,
        blocks: Blocks,
        rows: np.ndarray,
        vectors: np.ndarray,
        log_likes: np.ndarray,
        new_items: NewItems,
        users: np.ndarray,
        network_codes: np.ndarray,
    ) -> None:
        some = evenly(np.arange(len(rows)), _MOST_ITEMS)
        directions = principal_directions(vectors[some], min(_DIRECTIONS, vectors.shape[1]), seed=0)
        self._blocks = blocks
        self._new_items = new_items
        self._known = blocks.of(rows[some])
        self._new = blocks.of(new_items.items)
        self._targets = np.column_stack([vectors[some] @ directions, log_likes[some]])
        self._users = users @ directions
        self._network_scores = users @ network_codes.T
        self._solves = 0

    def best_from(self, start: ColumnSettings) -> tuple[ColumnSettings, dict[str, float]]:
        """Move each setting for as long as that gains more than luck could explain.

        Returns:
            The best settings, and by block the NDCG that it reaches on its own.
        """
        self._best = start
        self._map = self._solved(start)
        self._credits = self._judged(start, self._map)
        for appeal in sorted(_APPEALS, key=lambda appeal: abs(appeal - start.appeal)):
            self._accepts(replace(self._best, appeal=appeal), self._map)
        for step in (_STEP, 1 / _STEP):
            self._climb(self._strengths(step))
        if len(self._blocks.ranges) > 1:
            for name in self._blocks.ranges:
                for step in (1 / _STEP, _STEP):
                    self._climb(self._weights(name, step))
        for share in sorted(_SHARES, key=lambda share: abs(share - start.share)):
            self._accepts(replace(self._best, share=share), self._map)
        return self._best, {name: self._ndcg_of_block(name) for name in self._blocks.ranges}

    def _strengths(self, step: float) -> Iterator[ColumnSettings]:
        for _ in range(_MOST_STEPS):
            yield replace(self._best, strength=self._best.strength * step)

    def _weights(self, name: str, step: float) -> Iterator[ColumnSettings]:
        for _ in range(_MOST_STEPS):
            weights = self._best.weights
            yield replace(self._best, weights={**weights, name: weights.get(name, 1) * step})

    def _climb(self, candidates: Iterator[ColumnSettings]) -> None:
        for settings in candidates:
            if self._solves >= _MOST_SOLVES:
                return
            if not self._accepts(settings, self._solved(settings, self._map.table)):
                return

    def _accepts(self, settings: ColumnSettings, linear_map: LinearMap) -> bool:
        """Take these settings as the best so far, if they clearly are."""
        credits = self._judged(settings, linear_map)
        is_better = is_clear_gain(credits, self._credits)
        if is_better:
            self._best = settings
            self._map = linear_map
            self._credits = credits
        return is_better

    def _solved(self, settings: ColumnSettings, start: np.ndarray | None = None) -> LinearMap:
        self._solves += 1
        return self._known.solve(self._targets, self._blocks.penalties(settings), start)

    def _scores(self, linear_map: LinearMap, appeal: float) -> np.ndarray:
        outputs = self._new.times(linear_map.table) + linear_map.bias
        return self._users @ with_appeal(outputs, appeal).T

    def _judged(self, settings: ColumnSettings, linear_map: LinearMap) -> np.ndarray:
        scores = settings.share * self._network_scores
        scores += (1 - settings.share) * self._scores(linear_map, settings.appeal)
        return self._new_items.credits(scores)

    def _ndcg_of_block(self, name: str) -> float:
        rows = self._blocks.ranges[name]
        table = np.zeros_like(self._map.table)
        table[rows] = self._map.table[rows]
        scores = self._scores(self._map._replace(table=table), self._best.appeal)
        return self._new_items.ndcg(scores)
