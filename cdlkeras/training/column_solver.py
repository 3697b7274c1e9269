"""Keeps a `ColumnEncoder` solved for V, as training goes."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from cdlkeras.data.blocks import evenly
from cdlkeras.data.dataset import Dataset
from cdlkeras.layers.columns import ColumnEncoder
from cdlkeras.training.ridge import Blocks, ColumnSettings

_MOST_ITEMS = 50_000


class ColumnSolver:
    """Fits the layer's tables to the vectors of the items that have likes.

    Attributes:
        layer: What it solves.
        blocks: What the layer reads.
        settings: How it is solved. By default, those that suit the number of blocks.
        rows: The items that it learns from.
        log_likes: Their ln(1 + likes), less its mean.
    """

    def __init__(
        self, layer: ColumnEncoder, data: Dataset, settings: ColumnSettings | None = None
    ) -> None:
        self.layer = layer
        self.blocks = Blocks(data.content, layer.parts)
        self.settings = settings or ColumnSettings.usual(len(self.blocks.ranges))
        self.rows = evenly(np.flatnonzero(data.like_counts()), _MOST_ITEMS)
        log_likes = np.log1p(data.like_counts()[self.rows], dtype=np.float32)
        self.log_likes = log_likes - log_likes.mean()
        self._design = self.blocks.of(self.rows)

    def solve(self, vectors: np.ndarray) -> None:
        """Solve toward the vectors of `rows`, and put the result in the layer."""
        layer = self.layer
        targets = np.column_stack([vectors, self.log_likes])
        # The layer's tables hold the scales, so that it has only to subtract the centres.
        scales = np.concatenate(self.blocks.scales)[:, None]
        start = np.concatenate([table.numpy() for table in layer.tables]) / scales
        table, bias = self._design.solve(targets, self.blocks.penalties(self.settings), start)

        splits = np.cumsum([part.width for part in layer.parts])[:-1]
        for variable, rows in zip(layer.tables, np.split(table * scales, splits), strict=True):
            variable.assign(rows)
        for variable, centre in zip(layer.centres, self.blocks.centres, strict=True):
            variable.assign(centre)
        layer.bias.assign(bias)
        layer.share.assign(self.settings.share)
        layer.appeal.assign(self.settings.appeal)

    @contextmanager
    def switched_off(self) -> Iterator[None]:
        """Within the block, a code is the network's alone."""
        share = self.layer.share.numpy()
        self.layer.share.assign(1.0)
        try:
            yield
        finally:
            self.layer.share.assign(share)
