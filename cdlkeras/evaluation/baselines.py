"""The simple methods, each with the settings that did best on some likes.

A personal method's scores are multiplied by a power of each item's rise or of its popularity, since
that is what anyone would try next. A user without likes gets the popular list from all of them.
"""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from cdlkeras.data.blocks import evenly
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history.pairs import History
from cdlkeras.evaluation import simple_methods
from cdlkeras.evaluation.simple_methods import Log, Method
from cdlkeras.evaluation.tasks import Goal, Scorer, Task, windows_of

_MOST_USERS = 2000  # to tune on
_LEAST_USERS = 300
_MOST_SCORES = 8_000_000
_TIE_BREAK = 1e-6


class Baseline(NamedTuple):
    """A method, and what to try for it. The first of each holds where there is nothing to go by.

    Attributes:
        values: Of the method's own setting.
        half_lives: Of the user's likes.
        is_personal: Whether it reads those at all.
    """

    name: str
    method: Method
    values: Sequence[float]
    half_lives: Sequence[float] = (np.inf, 0.1)
    is_personal: bool = True


class Lift(NamedTuple):
    """A power of each item's rise over some half-life; or with none, of its number of likes."""

    power: float = 0.0
    half_life: float | None = None

    def of(self, log: Log) -> np.ndarray:
        """Compute it, `[items]`."""
        if self.half_life is None:
            return (log.counts + 1) ** self.power
        return ((log.trend(self.half_life) + 0.1) / (log.counts + 1)) ** self.power


class Setting(NamedTuple):
    """All that is chosen for a baseline."""

    value: float
    half_life: float = np.inf
    lift: Lift = Lift()


_OF_COUNTS = [Lift(power) for power in (0, 0.3, 0.7, -0.3, -2)]  # the last puts new items first
_OF_RISES = [Lift(*both) for both in product((0.3, 0.7), (0.02, 0.1))]


def usual_baselines(log: Log, goal: Goal) -> list[Baseline]:
    """List those that mean anything on a log. The first is its popularity."""
    popularity = Baseline("popularity", simple_methods.popularity, [np.inf], [np.inf], False)
    if len(log.clock):
        popularity = popularity._replace(
            name="recent popularity", values=(0.02, 0.003, 0.1, np.inf)
        )
    baselines = [
        popularity,
        Baseline("item-kNN", simple_methods.item_knn, (0, 20)),
        Baseline("EASE", simple_methods.ease, (200, 1000)),
    ]
    if log.content is not None:
        baselines.append(Baseline("similar content", simple_methods.similar_content, [0]))
    if goal == "next order":
        half_lives = (0.3, 0.1, np.inf)
        baselines.append(
            Baseline("own purchases", simple_methods.own_purchases, (1, 0.3), half_lives)
        )
    return baselines


class Baselines:
    """Some baselines on a log, with their settings.

    Attributes:
        settings: By name.
    """

    def __init__(self, log: Log, baselines: Sequence[Baseline]) -> None:
        self._log = log
        self._popularity = baselines[0]
        self._by_name = {baseline.name: baseline for baseline in baselines}
        self.settings = {one.name: Setting(one.values[0], one.half_lives[0]) for one in baselines}

    @classmethod
    def tuned_on_the_past(
        cls, log: Log, goal: Goal, k: int, further: Sequence[Baseline] = ()
    ) -> "Baselines":
        """Make the usual ones and any `further`, with what did best in the log's last window."""
        baselines = [*usual_baselines(log, goal), *further]
        tuned = cls(log, baselines)
        earlier = _last_task(log.data, goal)
        if earlier is not None:
            past, task = earlier
            tuned.settings = cls(Log(past), baselines).tuned_on(task, k).settings
        return tuned

    def tuned_on(self, task: Task, k: int, metric: str = "ndcg") -> "Baselines":
        """Choose each one's own settings, and then its lift, by a metric of lists of `k`."""
        most = np.clip(_MOST_SCORES // len(self._log.counts), _LEAST_USERS, _MOST_USERS)
        task = task.take(evenly(np.arange(len(task)), int(most)))
        for name, baseline in self._by_name.items():
            self.settings[name] = self._best_setting(baseline, task, k, f"{metric}@{k}")
        return self

    def _best_setting(self, baseline: Baseline, task: Task, k: int, metric: str) -> Setting:
        def merit(scorer: Scorer) -> float:
            return float(task.per_user(task.lists(scorer, k), k)[metric].sum())

        def best_of(settings: Iterable[Setting]) -> Setting:
            return max(settings, key=lambda one: merit(self._scorer(baseline, one, task.given)))

        has_times = len(self._log.clock) > 0
        half_lives = baseline.half_lives if has_times else baseline.half_lives[:1]
        setting = best_of(Setting(*both) for both in product(baseline.values, half_lives))
        if not baseline.is_personal:
            return setting
        # The lifts all multiply the same scores, so those are computed once.
        scores = np.ascontiguousarray(self._scorer(baseline, setting, task.given)(slice(None)))
        is_personal = self._has_likes(task.given)[:, None]

        def merit_with(lift: Lift) -> float:
            lifts = lift.of(self._log)
            return merit(lambda users: scores[users] * np.where(is_personal[users], lifts, 1))

        lifts = [*_OF_COUNTS, *(_OF_RISES if has_times else ())]
        return setting._replace(lift=max(lifts, key=merit_with))

    def scorers(self, given: History) -> dict[str, Scorer]:
        """By name, what scores the items for some of these users."""
        return {
            name: self._scorer(baseline, self.settings[name], given)
            for name, baseline in self._by_name.items()
        }

    def _scorer(self, baseline: Baseline, setting: Setting, given: History) -> Scorer:
        log = self._log
        likes = log.faded(given, setting.half_life)
        if not baseline.is_personal:
            return lambda users: baseline.method(log, likes[users], setting.value)
        trend = log.trend(self.settings[self._popularity.name].value)
        tie_breaks = np.float32(_TIE_BREAK / max(trend.max(), 1e-9)) * trend
        lifts = setting.lift.of(log)
        has_likes = self._has_likes(given)

        def scorer(users: slice) -> np.ndarray:
            scores = np.maximum(baseline.method(log, likes[users], setting.value), 0, order="C")
            scores += tie_breaks
            scores *= lifts
            scores[~has_likes[users]] = trend
            return scores

        return scorer

    @staticmethod
    def _has_likes(given: History) -> np.ndarray:
        return given.pairs.sum(axis=1) > 0


def _last_task(data: Dataset, goal: Goal) -> tuple[Dataset, Task] | None:
    """Hold out the end of some data, or a random part. None if that leaves nothing to go by."""
    if not data.likes.nnz:
        return None
    (window,) = windows_of(data, 1)
    task = window.task(goal, _MOST_USERS)
    return (window.past, task) if len(task) and window.past.likes.nnz else None
