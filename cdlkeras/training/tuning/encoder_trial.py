"""The encoder's part in a trial fit: it is judged, and its settings chosen, on held-out items."""

from collections.abc import Iterator

import numpy as np

from cdlkeras.als import bridge
from cdlkeras.als.sweeps import Side
from cdlkeras.backends import backend
from cdlkeras.evaluation.new_items import is_clear_gain
from cdlkeras.evaluation.validation import ValidationSplit
from cdlkeras.training.column_solver import ColumnSolver
from cdlkeras.training.solver import Solver
from cdlkeras.training.tuning.column_search import ColumnSearch
from cdlkeras.training.tuning.encoder_report import EncoderReport, beside_likeness, ndcg_at_random
from cdlkeras.training.tuning.report import Result
from cdlkeras.vectors.lookalikes import Lookalikes, Regression, anchors_are_enough

_LOOKALIKE_WEIGHTS = (0.5, 1.0, 0.0)  # the usual one first


class EncoderTrial:
    """Follows one trial fit. Without held-out items, it only keeps the columns solved.

    Attributes:
        report: What it has found so far.
    """

    def __init__(
        self, solver: Solver, columns: ColumnSolver | None, split: ValidationSplit
    ) -> None:
        self._solver = solver
        self._factors = solver.factors
        self._columns = columns
        self._new_items = split.new_items
        self._content = split.train.content
        self.report = EncoderReport(columns.settings if columns else None)
        if self._new_items:
            self._judges = bridge.sweeper_for(self._new_items.given, self._factors.factors)
            self.report.at_random = ndcg_at_random(self._new_items)

    def solve_columns(self) -> None:
        """Solve the `ColumnEncoder` toward V as it is."""
        if self._columns:
            self._vectors = backend.to_array(self._factors.targets(self._columns.rows))
            self._columns.solve(self._vectors)

    def judge(self, items: Side) -> None:
        """Note how well the codes, as they are now, place the held-out items."""
        if self._new_items:
            self._users = self._judges.users(items, self._factors.strengths()).on_host()
            self._codes = backend.to_array(self._factors.codes)[self._new_items.items]
            self._scores = self._users @ self._codes.T
            self.report.by_epoch.append(self._new_items.ndcg(self._scores))

    def choose_lookalikes(self, items: Side) -> tuple[float, Lookalikes]:
        """Find how much the held-out items gain from their lookalikes, after the last sweep.

        Returns:
            The best weight, which may be 0, and the lookalikes at that weight.
        """
        new_items = self._new_items
        log_counts = self._factors.log_counts
        if not (new_items and anchors_are_enough(log_counts)):
            return 0.0, Lookalikes.none()
        codes = backend.to_array(self._factors.codes)
        lookalikes = Regression(items.on_host(), codes, log_counts, 1.0).lookalikes
        added = self._users @ lookalikes.offsets(self._codes).T

        def credits(weight: float) -> np.ndarray:
            return new_items.credits(self._scores + weight * added)

        best, *others = _LOOKALIKE_WEIGHTS
        for weight in others:
            if is_clear_gain(credits(weight), credits(best)):
                best = weight
        self._scores += best * added
        return best, lookalikes._replace(coefficients=best * lookalikes.coefficients)

    def choose_settings(self) -> bool:
        """Search after the last `judge`. Returns whether that has changed the encoder."""
        columns = self._columns
        if not (columns and self._new_items):
            return False
        with columns.switched_off():
            network_codes = bridge.engine().on_host(self._solver.codes())[self._new_items.items]
        search = ColumnSearch(
            columns.blocks,
            columns.rows,
            self._vectors,
            columns.log_likes,
            self._new_items,
            self._users,
            network_codes,
        )
        columns.settings, self.report.by_block = search.best_from(columns.settings)
        self.report.settings = columns.settings
        columns.solve(self._vectors)
        return True

    def results(self) -> Iterator[Result]:
        """Yield the last judgement beside a baseline's, if there was one."""
        if self._new_items:
            yield beside_likeness(self._new_items, self._scores, self._content)
