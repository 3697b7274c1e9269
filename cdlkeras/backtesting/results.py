"""What one task showed over all windows: each system's means, and how any two compare."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cdlkeras.backtesting.measuring import ITEM_GROUPS, USER_GROUPS, Measured
from cdlkeras.evaluation.verdict import Ratio


class Comparison(NamedTuple):
    """Two systems' NDCG on the same `lists`, and the first over the second."""

    lists: int
    ours: float
    theirs: float
    ratio: Ratio

    def as_json(self) -> dict[str, Any]:
        """Give it as plain values, with its verdict."""
        return self._asdict() | {"ratio": self.ratio.as_json(), "verdict": self.ratio.verdict}


class TaskResult:
    """All systems' figures for one goal.

    Attributes:
        goal: "new likes" or "next order".
        windows: What was measured in each that had anything to find.
        systems: The models' names, and then the baselines'.
        baseline: The name of the best of those.
    """

    def __init__(
        self, goal: str, windows: Sequence[Measured], models: Sequence[str], k: int
    ) -> None:
        self.goal = goal
        self.windows = windows
        self._models = models
        self._ndcg = f"ndcg@{k}"
        # The likes before an early window may have no useful times, and so other baselines.
        in_all = set.intersection(*(set(window.figures) for window in windows))
        self.systems = [name for name in windows[-1].figures if name in in_all]
        baselines = [name for name in self.systems if name not in models]
        self.baseline = max(baselines, key=lambda name: self._ndcgs(name).sum())
        self._users = np.concatenate([window.user_ids for window in windows])

    def _ndcgs(self, system: str) -> np.ndarray:
        return np.concatenate([one.figures[system].by_metric[self._ndcg] for one in self.windows])

    def means(self, system: str) -> dict[str, float]:
        """Average a system's metrics over all lists, and what it showed over the windows."""
        figures = [window.figures[system] for window in self.windows]
        means = {
            metric: float(np.concatenate([one.by_metric[metric] for one in figures]).mean())
            for metric in figures[0].by_metric
        }
        return means | {
            "coverage": float(np.mean([one.coverage for one in figures])),
            "best_sellers_share": float(np.mean([one.best_sellers_share for one in figures])),
        }

    def compare(self, system: str, other: str | None = None) -> Comparison:
        """Compare a system with another, which by default is the best baseline."""
        return self._among(slice(None), self._ndcgs(system), self._ndcgs(other or self.baseline))

    def by_window(self, system: str) -> dict[str, Comparison]:
        """Compare it with the best baseline in each window."""
        numbers = np.concatenate([[one.window] * len(one.user_ids) for one in self.windows])
        both = (self._ndcgs(system), self._ndcgs(self.baseline))
        return {f"window {n}": self._among(numbers == n, *both) for n in np.unique(numbers)}

    def by_group(self, system: str) -> dict[str, Comparison]:
        """Do so for each group of users, and of items, that has any list."""
        both = (system, self.baseline)
        user_groups = np.concatenate([window.user_groups for window in self.windows])
        found = {}
        for number, group in enumerate(USER_GROUPS):
            if (user_groups == number).any():
                found[group] = self._among(user_groups == number, *map(self._ndcgs, both))
        ours, theirs = (
            np.hstack([window.figures[name].by_item_group for window in self.windows])
            for name in both
        )
        for group, of_ours, of_theirs in zip(ITEM_GROUPS, ours, theirs, strict=True):
            if not np.isnan(of_ours).all():
                found[group] = self._among(~np.isnan(of_ours), of_ours, of_theirs)
        return found

    def _among(self, lists: np.ndarray | slice, ours: np.ndarray, theirs: np.ndarray) -> Comparison:
        ours, theirs = ours[lists], theirs[lists]
        ratio = Ratio.of(ours, theirs, self._users[lists])
        return Comparison(len(ours), float(ours.mean()), float(theirs.mean()), ratio)

    def shares_of_likes(self) -> dict[str, float]:
        """Say how the likes to find divide among the groups of items."""
        shares = np.mean([window.shares_of_likes for window in self.windows], axis=0)
        return dict(zip(ITEM_GROUPS, shares.tolist(), strict=True))

    def summary(self, system: str) -> str:
        """Say in plain words how a system compares with the best baseline, and for whom."""
        rival = f"the best baseline, {self.baseline}"
        overall = self.compare(system).ratio.sentence(system, rival, self._ndcg.upper())
        sentences = [f"For {'next orders' if self.goal == 'next order' else self.goal}, {overall}."]
        groups = self.by_group(system)
        for verdict in ("ahead", "behind"):
            names = [name for name, found in groups.items() if found.ratio.verdict == verdict]
            if names:
                sentences.append(f"It is {verdict} for {_listed(names)}.")
        return " ".join(sentences)

    def table(self) -> pa.Table:
        """List every user's figures, with a row for each window and system."""
        parts = []
        for window in self.windows:
            count = len(window.user_ids)
            for system in self.systems:
                columns = {
                    "task": [self.goal] * count,
                    "window": [window.window] * count,
                    "user_id": window.user_ids,
                    "past_likes": window.past_likes,
                    "group": np.array(USER_GROUPS)[window.user_groups],
                    "system": [system] * count,
                }
                parts.append(pa.table(columns | window.figures[system].by_metric))
        return pa.concat_tables(parts)

    def as_json(self) -> dict[str, Any]:
        """Give all but the users' own figures as plain values."""
        models = {}
        for model in self._models:
            parts = {"windows": self.by_window(model), "groups": self.by_group(model)}
            models[model] = self.compare(model).as_json() | {
                kind: {name: one.as_json() for name, one in found.items()}
                for kind, found in parts.items()
            }
        return {
            "baseline": self.baseline,
            "models": models,
            "systems": {system: self.means(system) for system in self.systems},
            "shares_of_likes": self.shares_of_likes(),
        }


def _listed(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
