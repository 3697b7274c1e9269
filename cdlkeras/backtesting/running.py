"""Runs a backtest: in each window, trains the models, tunes the baselines, and measures all."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cdlkeras.backtesting.findings import Findings, Stretch
from cdlkeras.backtesting.measuring import Measured
from cdlkeras.backtesting.outcome import Backtest
from cdlkeras.backtesting.profile import Profile
from cdlkeras.backtesting.results import TaskResult
from cdlkeras.backtesting.systems import Train, lists_of, trainers_of
from cdlkeras.data.dataset import Dataset
from cdlkeras.errors import CDLError, require_count
from cdlkeras.evaluation.baselines import Baseline, Baselines, usual_baselines
from cdlkeras.evaluation.simple_methods import Log
from cdlkeras.evaluation.tasks import Goal, Window, kind_of_windows, windows_of
from cdlkeras.system import progress

_MOST_WINDOWS = 50
_LEAST_REPEATS = 0.02  # as a share of the likes; fewer are mere double entries
_ITEMS_TO_SHOW = 10


def backtest(
    data: Dataset,
    models: Any = None,
    *,
    windows: int = 3,
    k: int = 20,
    max_users: int = 5000,
    epochs: int | None = None,
    verbose: bool = True,
) -> Backtest:
    """Find out whether a model beats the best simple method, on likes that neither has seen.

    The end of the log is cut into windows. For each, every system learns from all that came before
    it, and makes the list that it would serve to everyone who then came, new users too. Without
    times or an order, the windows are random splits. See docs/backtest.md.

    Args:
        data: The whole log, with the items.
        models: By default, `CDL()`. Or one model, or a dict of several by name. Each is an
            untrained `CDL`, or a function from the training `Dataset` to a trained model, or to a
            function that gives some users' ids their scores, `[users, items]`.
        windows: How many. Each has a tenth of the likes, or less if there are over five.
        k: The length of the lists.
        max_users: In each window, judge a fixed random sample of this many users.
        epochs: For each `CDL`.
        verbose: Show a progress bar, on a terminal.

    Returns:
        The `verdict` on the first model, and all the figures behind it.

    Raises:
        CDLError: If there are too few likes, or a model has been trained already.

    Example:
        >>> def by_title_length(train):
        ...     lengths = [len(title) for title in train.content.titles]
        ...     return lambda users: np.tile(lengths, (len(users), 1))
        >>> cdlkeras.backtest(data, {"mine": by_title_length}, windows=1).verdict
        'behind'
    """
    if not isinstance(data, Dataset):
        raise CDLError(f"backtest takes a cdlkeras.Dataset first, not {type(data).__name__}.")
    require_count("windows", windows, maximum=_MOST_WINDOWS)
    for name, value in {
        "k": k,
        "max_users": max_users,
        "epochs": 1 if epochs is None else epochs,
    }.items():
        require_count(name, value)
    return Backtest(findings_of(data, trainers_of(models, epochs), windows, k, max_users, verbose))


def findings_of(
    data: Dataset,
    trainers: Mapping[str, Train],
    count: int,
    k: int,
    max_users: int,
    verbose: bool,
    further: Sequence[Baseline] = (),
) -> Findings:
    """Do the work of `backtest`, with any `further` baselines."""
    windows = windows_of(data, count) if data.likes.nnz else []
    if not (windows and all(window.past.likes.nnz for window in windows)):
        raise CDLError("There are too few likes to learn from before the first window. Give more.")
    profile = Profile.of(data)
    kind = kind_of_windows(data)
    goals: list[Goal] = ["new likes"]
    if kind == "time" and profile.repeats >= _LEAST_REPEATS * profile.likes:
        goals.append("next order")
    for baseline in usual_baselines(Log(data), goals[-1]):
        if baseline.name in trainers:
            raise CDLError(f"A baseline is called {baseline.name!r}. Give your model another name.")

    measured: dict[Goal, list[Measured]] = defaultdict(list)
    with progress("Backtest", count * (len(trainers) + 1), " steps", verbose) as bar:
        for number, window in enumerate(windows, 1):
            found = _in_window(number, window, goals, trainers, k, max_users, further, bar)
            for goal, of_goal in found.items():
                measured[goal].append(of_goal)
    models = list(trainers)
    tasks = {goal: TaskResult(goal, measured[goal], models, k) for goal in goals if measured[goal]}
    if not tasks:
        raise CDLError(
            "No like could be held out. A backtest needs likes at many different times; or no "
            "times (--time-column none), and users with two or more likes."
        )
    most_listed = _most_listed(data, next(iter(tasks.values())).windows[-1], models[0])
    judged = sorted({one.window for task in tasks.values() for one in task.windows})
    stretches = [_stretch(number, windows[number - 1], kind == "time") for number in judged]
    return Findings(models, dict(tasks.items()), k, kind, stretches, profile, most_listed)


def _in_window(
    number: int,
    window: Window,
    goals: list[Goal],
    trainers: Mapping[str, Train],
    k: int,
    max_users: int,
    further: Sequence[Baseline],
    bar: Any,
) -> dict[Goal, Measured]:
    past = window.past
    tasks = {goal: task for goal in goals if len(task := window.task(goal, max_users))}
    if not tasks:
        warnings.warn(
            f"Window {number} has no like to find, and is left out. That happens when many likes "
            "have the same time.",
            stacklevel=4,
        )
        return {}
    lists: dict[Goal, dict[str, np.ndarray]] = {goal: {} for goal in tasks}
    for name, train in trainers.items():
        bar.set_postfix_str(f"window {number}: {name}")
        trained = train(past)
        for goal, task in tasks.items():
            lists[goal][name] = lists_of(name, trained, past, task, goal, k)
        del trained  # before the next one needs its memory
        bar.update()

    bar.set_postfix_str(f"window {number}: the baselines")
    log = Log(past)
    for goal, task in tasks.items():
        baselines = Baselines.tuned_on_the_past(log, goal, k, further)
        for name, scorer in baselines.scorers(task.given).items():
            lists[goal][name] = task.lists(scorer, k)
    bar.update()
    return {goal: Measured(number, past, task, lists[goal], k) for goal, task in tasks.items()}


def _most_listed(data: Dataset, last: Measured, model: str) -> list[tuple[str, str, float]]:
    places = last.figures[model].places
    rows = np.argsort(-places, kind="stable")[: min(_ITEMS_TO_SHOW, np.count_nonzero(places))]
    titles = data.content.titles
    return [
        (data.item_ids[row], titles[row], places[row] / len(last.user_ids)) for row in rows.tolist()
    ]


def _stretch(number: int, window: Window, has_times: bool) -> Stretch:
    times = window.later.times
    counts = (number, window.past.likes.nnz, window.later.likes.nnz)
    if not has_times or times is None or not len(times):
        return Stretch(*counts, None, None)
    return Stretch(*counts, float(times.min()), float(times.max()))
