"""How the trial fit did on the validation split, beside popularity."""

import warnings
from dataclasses import dataclass

from cdlkeras.data.clock import popularity
from cdlkeras.evaluation import baselines
from cdlkeras.evaluation.metrics import telling_length
from cdlkeras.scoring.learning import Trial
from cdlkeras.scoring.term import Weights


@dataclass(frozen=True)
class Report:
    """`metrics` has ours, and then the baseline's."""

    heading: str
    metrics: dict[str, dict[str, float]]

    @classmethod
    def of(cls, trial: Trial, weights: Weights) -> "Report":
        split, timed = trial.split, len(trial.split.clock) > 0
        length = min(telling_length(split.held_out.shape[1]), 20)
        held, ours = split.to_find([length]), trial.lists(weights, length, split.seen)
        scorer = baselines.same_for_all(popularity(split.past, split.clock))
        popular = baselines.ranking(scorer, split.given.pairs, split.seen, length, split.allowed)
        ranks = {"cdlkeras": ours.__getitem__, "recent " * timed + "popularity": popular}
        found = {name: held.means(held.per_user(rank)) for name, rank in ranks.items()}
        names = [f"ndcg@{length}", f"recall@{length}"]
        heading = f"Held out in tuning: {held.total:,} {'latest ' * timed}likes, all items ranked"
        return cls(heading, {system: {x: own[x] for x in names} for system, own in found.items()})

    def show(self) -> None:
        print(self.heading)
        for system, own in self.metrics.items():
            print(f"  {system:18}" + "  ".join(f"{x} {value:.3f}" for x, value in own.items()))
        (_, ours), (baseline, theirs) = self.metrics.items()
        if next(iter(ours.values())) < next(iter(theirs.values())):
            warnings.warn(
                f"On held-out likes, {baseline} did better than the model. Check with `cdlkeras "
                "inspect` that the right columns are read; more likes or more text would help.",
                stacklevel=5,
            )
