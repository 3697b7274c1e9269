"""What `backtest` returns."""

from typing import Any

import pyarrow as pa

from cdlkeras.backtesting.findings import Findings
from cdlkeras.backtesting.report import html_of
from cdlkeras.errors import require_choice
from cdlkeras.evaluation.verdict import Ratio, Verdict
from cdlkeras.storage.files import replacing
from cdlkeras.system import PathLike


class Backtest:
    """How some models did beside the baselines. Printed, it says so in plain words."""

    def __init__(self, findings: Findings) -> None:
        self.findings = findings

    @property
    def ratio(self) -> Ratio:
        """The first model's NDCG over the best baseline's: its `low`, `estimate` and `high`."""
        return self.compare(self.findings.models[0])

    @property
    def verdict(self) -> Verdict:
        """Whether the first model is "ahead", "level" or "behind"."""
        return self.ratio.verdict

    def compare(self, system: str, other: str | None = None, task: str | None = None) -> Ratio:
        """Compare any two systems, user by user.

        Args:
            system: A model's name, or a baseline's.
            other: Likewise. By default, the best baseline.
            task: `"new likes"`, or for a log with repeats `"next order"`. By default, the first.

        Returns:
            The first one's NDCG over the other's, with its interval and its `verdict`.

        Raises:
            CDLError: If a name is unknown.
        """
        tasks = self.findings.tasks
        task = task or next(iter(tasks))
        require_choice("task", task, list(tasks))
        result = tasks[task]
        for name in (system, other or result.baseline):
            require_choice("A system", name, result.systems)
        return result.compare(system, other).ratio

    def per_user(self) -> pa.Table:
        """List each user's metrics, with a row for each task, window and system."""
        return pa.concat_tables(task.table() for task in self.findings.tasks.values())

    def to_dict(self) -> dict[str, Any]:
        """Give all other figures as plain values, as `cdlkeras backtest --json` prints them."""
        return self.findings.as_json()

    def save(self, filepath: PathLike) -> None:
        """Write the report, as one HTML file. An existing one is replaced in one step.

        Args:
            filepath: Where to write it.

        Raises:
            CDLError: If it cannot be written.
        """
        with replacing(filepath) as draft:
            draft.write_text(html_of(self.findings), "utf-8", errors="replace")

    def __str__(self) -> str:
        return "\n".join(self.findings.sentences())

    def __repr__(self) -> str:
        return f"<Backtest: {self.findings.sentences()[0]}>"
