"""Posterior sampling beside the MAP fit that it starts from, at K=50."""

from argparse import Namespace

import numpy as np

from benchmarks import tasks
from benchmarks.encoders import EpochTimer
from benchmarks.harness import remembered
from benchmarks.results import publish, publish_setup
from cdlkeras import CDL
from cdlkeras.callbacks import PosteriorSampling

PAGE = "quality.md"
_SETS = ("citeulike-a P=10", "citeulike-t P=10")


@remembered
def sampling_result(name: str) -> dict[str, float]:
    task = tasks.load(name)
    model = CDL(50)
    timers = (EpochTimer(), EpochTimer())
    model.fit(task.train, verbose=0, callbacks=[timers[0]])
    result = {"map": tasks.score(tasks.from_model(model), task)["recall@300"]}
    logs = model.fit(task.train, verbose=0, callbacks=[PosteriorSampling(), timers[1]]).history
    result |= {"mean": tasks.score(tasks.from_model(model), task)["recall@300"]}
    result |= {"cost": timers[1].typical() / timers[0].typical()}
    result |= {"rhat": logs["rhat"][-1], "ess": logs["ess"][-1]}

    likes = task.train.like_counts()
    relative = model.item_uncertainty()
    lengths = np.linalg.norm(model.item_factors.numpy(), axis=1)
    cold = np.flatnonzero((likes == 0) & task.train.content.has_any())
    for group, rows in (("cold", cold[:: len(cold) // 100]), ("popular", np.argsort(-likes)[:100])):
        lists = model.recommend(task.train.user_ids[:200], 100, only=task.train.item_ids.take(rows))
        result[f"{group} relative"] = float(relative[rows].mean())
        result[f"{group} absolute"] = float((relative * lengths)[rows].mean())
        result[f"{group} score"] = float(np.mean([item.std for found in lists for item in found]))
    return result


def run(options: Namespace) -> None:
    found = [sampling_result(name) for name in _SETS]
    spreads = {
        "`item_uncertainty`": "relative",
        "spread of v, not divided by its length": "absolute",
        "std of a score": "score",
    }
    rows = [
        ["recall@300, MAP", *(own["map"] for own in found)],
        ["recall@300, posterior mean", *(own["mean"] for own in found)],
        ["their ratio", *(round(own["mean"] / own["map"], 3) for own in found)],
        ["a sample, in MAP epochs", *(round(own["cost"], 2) for own in found)],
        ["`rhat`, `ess` of 20 draws", *(f"{own['rhat']:.2f}, {own['ess']:.0f}" for own in found)],
        *(
            [f"{label}: cold, popular"]
            + [f"{own[f'cold {key}']:.3f}, {own[f'popular {key}']:.3f}" for own in found]
            for label, key in spreads.items()
        ),
    ]
    publish(PAGE, "sampling", ["", *_SETS], rows)
    publish_setup(PAGE, "uncertainty", name="sampling-setup")
