"""`cdlkeras backtest` on every log, with ALS as one more baseline."""

from argparse import Namespace
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks import peers, tasks
from benchmarks.harness import isolated, remembered, seconds_of
from benchmarks.results import publish, publish_setup
from cdlkeras import CDL, Dataset, backtest
from cdlkeras.backtesting.results import TaskResult
from cdlkeras.backtesting.running import findings_of
from cdlkeras.backtesting.systems import trainers_of
from cdlkeras.evaluation.baselines import Baseline
from cdlkeras.evaluation.simple_methods import Log

PAGE = "quality.md"
LEADS = ["log", "lists", "cdlkeras", "the best peer", "its NDCG@20", "change", "verdict"]
_WITH_REPEATS = "retail with its repeats"
_CONFIDENCE = 10  # of a like, for ALS


def _log(name: str) -> Dataset:
    if name == _WITH_REPEATS:
        files = [tasks.path("baskets", "retail", file) for file in ("train.csv.gz", "items.csv")]
    else:
        files = [tasks.path("logs", name, file) for file in ("likes.csv", "items.csv")]
    return Dataset.from_files(*files)


@lru_cache(3)
def _fitted_als(log: Log, strength: float) -> Any:
    model = peers.implicit_model(factors=64, iterations=10, regularization=strength)
    model.fit(sp.csr_matrix(_CONFIDENCE * log.likes), show_progress=False)
    return model


def _als(log: Log, likes: sp.csr_array, strength: float) -> np.ndarray:
    """Solve each user from their faded likes, against implicit's item factors."""
    model = _fitted_als(log, strength)
    confidences = sp.csr_matrix(likes, copy=True)
    confidences.sum_duplicates()
    confidences.data = 1 + _CONFIDENCE * confidences.data
    return model.recalculate_user(np.arange(likes.shape[0]), confidences) @ model.item_factors.T


def _lead(name: str, task: TaskResult) -> list[Any]:
    lists, ours, theirs, ratio = task.compare("cdlkeras")
    return [name, f"{lists:,}", ours, task.baseline, theirs, ratio.as_json(), ratio.verdict]


@remembered
def backtest_result(name: str) -> dict[str, Any]:
    als = Baseline("implicit ALS", _als, (30, 10, 100))
    findings = findings_of(_log(name), trainers_of(None, None), 3, 20, 5000, False, [als])
    if name == _WITH_REPEATS:
        return {"lead": _lead("retail, next orders", findings.tasks["next order"])}
    task = findings.tasks["new likes"]
    groups = {group: found.ratio.as_json() for group, found in task.by_group("cdlkeras").items()}
    return {"lead": _lead(name, task), "groups": groups}


def _seconds(of_backtest: bool) -> float:
    data = _log("retail")
    if of_backtest:
        return seconds_of(lambda: backtest(data))
    return seconds_of(lambda: CDL().fit(data, verbose=0))


@remembered
def backtest_seconds() -> list[float]:
    """Time three windows and one fit, each in a fresh process."""
    return [isolated(_seconds, of_backtest)[0] for of_backtest in (True, False)]


def run(options: Namespace) -> None:
    found = {name: backtest_result(name) for name in (*tasks.LOGS, _WITH_REPEATS)}
    publish(PAGE, "backtest", LEADS, [result["lead"] for result in found.values()])

    groups = ("new users", "light users", "heavy users")
    rows = [[name, *(found[name]["groups"][group] for group in groups)] for name in tasks.LOGS]
    publish(PAGE, "backtest-users", ["log", *groups], rows)
    publish_setup(PAGE, "backtest", "implicit", name="backtest-setup")

    windows, fit = backtest_seconds()
    row = ["retail", f"{windows:.0f}", f"{fit:.0f}", f"{windows / fit:.1f}"]
    publish("speed.md", "backtest", ["seconds", "three windows", "one fit", "ratio"], [row])
    publish_setup("speed.md", "backtest", name="backtest-setup")
