"""How the trial fit did on likes that it had not seen, beside a baseline."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cdlkeras.evaluation import metrics
from cdlkeras.evaluation.baselines import Baselines, usual_baselines
from cdlkeras.evaluation.simple_methods import Log
from cdlkeras.evaluation.tasks import Task
from cdlkeras.evaluation.validation import ValidationSplit
from cdlkeras.evaluation.verdict import Ratio
from cdlkeras.features import trend
from cdlkeras.ranking.ranker import Ranker
from cdlkeras.ranking.training.lists import Lists, Scored
from cdlkeras.ranking.training.stream import Stream
from cdlkeras.ranking.training.threads import side_by_side
from cdlkeras.ranking.training.trainer import LEAST_LISTS
from cdlkeras.ranking.training.trial import Trial
from cdlkeras.vectors.item_features import Weights

_ALL_ITEMS = "all items"
_REPORTED_VISITS = 200
_MEASURED = {
    "latest": "latest likes, as lists for the time ahead",
    "last": "next likes, each user's last",
    "random": "random likes, which may score several times what the future will",
    "stream": "next visits, learning from each like as it came",
}


@dataclass(frozen=True)
class Result:
    """What was `measured`, and the `metrics`: first ours, and then the baseline's.

    If all the baselines were tried, `verdict` and `summary` say how the two compare.
    """

    measured: str
    metrics: dict[str, dict[str, float]]
    ranked: str = _ALL_ITEMS
    verdict: str = ""
    summary: str = ""

    @classmethod
    def of(cls, kind: str, held_out: sp.csr_array, rankings: dict[str, np.ndarray]) -> "Result":
        """Measure each system's lists against the held-out likes."""
        count = held_out.shape[0] if kind == "stream" else held_out.nnz
        return cls(f"{count:,} {_MEASURED[kind]}", _metrics(held_out, rankings))

    @classmethod
    def of_new_items(cls, held_out: sp.csr_array, rankings: dict[str, np.ndarray]) -> "Result":
        """Do the same for lists of the held-out items alone."""
        measured = f"{held_out.nnz:,} likes of {held_out.shape[1]:,} new items"
        return cls(measured, _metrics(held_out, rankings), ranked="only those items")

    @classmethod
    def beside_baselines(cls, split: ValidationSplit, ours: np.ndarray, of_all: bool) -> "Result":
        """Measure our lists, and the best baseline's. Unless `of_all`, that is popularity.

        Our settings were chosen on these very likes, so the baselines' are too.
        """
        length = ours.shape[1]
        task = Task(split.users, split.given, split.held_out, split.seen, split.allowed)
        log = Log(split.past)
        baselines = Baselines(log, usual_baselines(log, "new likes")[: None if of_all else 1])
        scorers = baselines.tuned_on(task, length).scorers(task.given)
        theirs = {name: task.lists(scorer, length) for name, scorer in scorers.items()}

        def ndcgs(lists: np.ndarray) -> np.ndarray:
            return task.per_user(lists, length)[f"ndcg@{length}"]

        best = max(theirs, key=lambda name: ndcgs(theirs[name]).sum())
        result = cls.of(split.kind, split.held_out, {"cdlkeras": ours, best: theirs[best]})
        if not of_all:
            return result
        ratio = Ratio.of(ndcgs(ours), ndcgs(theirs[best]))
        rival = f"the best simple method, {best}"
        summary = ratio.sentence("the model", rival, f"NDCG@{length}")
        return replace(result, verdict=ratio.verdict, summary=summary)

    def show(self) -> None:
        """Print the figures, and warn if the baseline beat us."""
        print(f"Held out in tuning, with {self.ranked} ranked: {self.measured}")
        for system, values in self.metrics.items():
            figures = "  ".join(f"{name} {value:.3f}" for name, value in values.items())
            print(f"  {system:18}{figures}")
        (_, ours), (baseline, theirs) = self.metrics.items()
        is_worse = next(iter(ours.values())) < next(iter(theirs.values()))
        if is_worse and self.ranked == _ALL_ITEMS and self.verdict != "level":
            warnings.warn(
                f"On held-out likes, {baseline} did better than the model. Check with `cdlkeras "
                "inspect` that the right columns are read; more likes or more text would help.",
                stacklevel=5,
            )


def results_of(
    weights: Weights, trial: Trial, stream: Stream | None, length: int, of_all: bool
) -> list[Result]:
    """Measure the ranker's lists for the time ahead, and for the stream's visits."""
    ranker = Ranker(weights)
    all_lists = zip(trial.lists_ahead(1, only_liked=False))
    ahead = side_by_side(lambda lists: Scored(lists, ranker).top(length), all_lists)
    results = [Result.beside_baselines(trial.split, np.concatenate(ahead), of_all)]
    if stream is None or len(stream) < LEAST_LISTS:
        return results

    trending = Ranker({feature.name: 1.0 for feature in trend.COUNTS}, has_base=False)

    def tops_of(lists: Lists) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
        return lists.wanted, Scored(lists, ranker).top(length), Scored(lists, trending).top(length)

    some_lists = zip(stream.lists(step=-(-len(stream) // _REPORTED_VISITS)))
    wanted, ours, theirs = zip(*side_by_side(tops_of, some_lists), strict=True)
    rankings = {"cdlkeras": np.concatenate(ours), "trending": np.concatenate(theirs)}
    return [*results, Result.of("stream", sp.vstack(wanted, format="csr"), rankings)]


def _metrics(
    held_out: sp.csr_array, rankings: dict[str, np.ndarray]
) -> dict[str, dict[str, float]]:
    relevant = np.diff(held_out.indptr)
    by_system = {}
    for system, rows in rankings.items():
        length = rows.shape[1]
        per_user = metrics.per_user(metrics.hits_in(rows, held_out), relevant, [length])
        names = (f"ndcg@{length}", f"recall@{length}")
        by_system[system] = {name: float(per_user[name].mean()) for name in names}
    return by_system
