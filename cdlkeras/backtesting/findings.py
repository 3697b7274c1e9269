"""All that a backtest found, and the tables in which the terminal and the report show it."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple

from cdlkeras.backtesting.profile import Profile
from cdlkeras.backtesting.results import TaskResult


class Table(NamedTuple):
    """Cells that are ready to show."""

    header: list[str]
    rows: list[list[str]]


class Stretch(NamedTuple):
    """A window's likes to learn from and to find, and the times of the latter, if they have any."""

    number: int
    past_likes: int
    later_likes: int
    start: float | None
    end: float | None


@dataclass(frozen=True)
class Findings:
    """The first of the `models` and the first of the `tasks` give the verdict.

    Attributes:
        kind: What the likes were cut by: "time", "order" or "random".
        most_listed: The id, title and share of the lists of the first model's commonest items.
    """

    models: list[str]
    tasks: dict[str, TaskResult]
    k: int
    kind: str
    windows: list[Stretch]
    profile: Profile
    most_listed: list[tuple[str, str, float]]

    def sentences(self) -> list[str]:
        """Give the verdict on each task, for each model."""
        return [task.summary(model) for model in self.models for task in self.tasks.values()]

    def method(self) -> str:
        """Say how the likes were held out."""
        count = len(self.windows)
        s = "s" * (count > 1)
        how = {
            "time": f"{count} rolling window{s} by time, with systems trained on what came before",
            "order": f"{count} rolling window{s} of each user's last likes",
            "random": f"{count} random split{s}, which may score far more than the future will",
        }
        return f"It used {how[self.kind]}. Intervals are of 95%, and are paired by user."

    def moment(self, time: float) -> str:
        """Write one of the log's times."""
        if not self.profile.has_dates:
            return f"{time:g}"
        return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%d")

    def systems_table(self, task: TaskResult) -> Table:
        """List every system's means, best first."""
        names = {f"{one}@{self.k}": one.upper() for one in ("ndcg", "mrr")}
        names |= {f"recall@{self.k}": "recall", f"hit_rate@{self.k}": "hit rate"}
        means = {system: task.means(system) for system in task.systems}
        rows = [
            [
                system,
                *(f"{own[name]:.4f}" for name in names),
                f"{own['coverage']:.1%}",
                f"{own['best_sellers_share']:.0%}",
            ]
            for system, own in sorted(means.items(), key=lambda pair: -pair[1][f"ndcg@{self.k}"])
        ]
        return Table([f"top {self.k}", *names.values(), "coverage", "popular items' places"], rows)

    def groups_table(self, task: TaskResult, model: str) -> Table:
        """List a model's NDCG beside the best baseline's: for all, by group and by window."""
        comparisons = {"all": task.compare(model)} | task.by_group(model) | task.by_window(model)
        rows = [
            [name, ratio.verdict, ratio.as_change(), f"{ours:.4f}", f"{theirs:.4f}", f"{lists:,}"]
            for name, (lists, ours, theirs, ratio) in comparisons.items()
        ]
        return Table([f"NDCG@{self.k}", "verdict", "change", model, task.baseline, "lists"], rows)

    def as_json(self) -> dict[str, Any]:
        """Give it as plain values."""
        first = next(iter(self.tasks.values()))
        ratio = first.compare(self.models[0]).ratio
        return {
            "verdict": ratio.verdict,
            "ratio": ratio.as_json(),
            "summary": " ".join(self.sentences()),
            "model": self.models[0],
            "baseline": first.baseline,
            "metric": f"ndcg@{self.k}",
            "split": self.kind,
            "windows": [window._asdict() for window in self.windows],
            "tasks": {goal: task.as_json() for goal, task in self.tasks.items()},
            "profile": self.profile._asdict(),
        }
