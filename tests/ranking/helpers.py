"""Models whose weights are set, so that a test does not depend on what was learned."""

from dataclasses import replace
from itertools import chain

import numpy as np

from cdlkeras.ranking.ranker import WEIGHT_NAMES
from cdlkeras.ranking.scoring import Scoring
from cdlkeras.storage import archive


def with_every_feature(source, target):
    """Copy a model's file, with a weight of its own for every feature and context."""
    learned, network = archive.read(source)
    names = list(chain.from_iterable(WEIGHT_NAMES))
    values = np.random.default_rng(0).uniform(-0.02, 0.1, len(names)).tolist()
    weights = learned.scoring.weights | dict(zip(names, values, strict=True))
    scoring = replace(
        learned.scoring,
        calibration=replace(learned.scoring.calibration, weights=weights),
        saved=Scoring.before_calibration(weights, learned.data).saved,
    )
    network.write(target, replace(learned, scoring=scoring))
    return target
