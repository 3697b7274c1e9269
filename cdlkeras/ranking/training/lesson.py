"""Runs one stage: it makes examples from the stage's lists, and gives them to the trainer."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cdlkeras.features.contexts import weight_name
from cdlkeras.features.feature import Feature, ItemFeature, Items
from cdlkeras.ranking.ranker import Ranker
from cdlkeras.ranking.training.examples import Examples
from cdlkeras.ranking.training.lists import Lists, Scored
from cdlkeras.ranking.training.threads import side_by_side
from cdlkeras.ranking.training.trainer import LEAST_LISTS, prior_weights, train
from cdlkeras.vectors.item_features import Weights

_ROUGH_STEP = 6  # a first round, on every nth list, guides the choice of negatives for the second


class Stage(NamedTuple):
    """One job for the trainer.

    Attributes:
        features: Those to learn weights for.
        contexts: What the weights may follow, with the `firmness` of each, as `train` takes it.
        lists: Yields every nth list.
        rescales: See `train`.
    """

    features: Sequence[Feature]
    contexts: Mapping[str, float]
    lists: Callable[[int], Iterable[Lists]]
    rescales: bool = False


@dataclass(frozen=True, eq=False)
class Blend(ItemFeature):
    """A fixed mixture of item features. What is learned for it goes to those, in proportion."""

    parts: Mapping[ItemFeature, float]

    @classmethod
    def of(cls, parts: Mapping[ItemFeature, float], precision: float, prior: float = 0) -> "Blend":
        """Make one from the features' weights in it."""

        def value(items: Items) -> np.ndarray:
            return np.sum([weight * items.shared(one.value) for one, weight in parts.items()], 0)

        return cls("blend", "blends", value, parts, prior=prior, precision=precision)


class Lesson(NamedTuple):
    """What a stage has found: a `table` of weights, `[features, contexts]`, from `examples`."""

    stage: Stage
    table: np.ndarray
    examples: Examples | None

    def weights(self) -> Weights:
        """Name the weights, which are to be added to the earlier ones."""
        weights: Weights = defaultdict(float)
        for feature, row in zip(self.stage.features, self.table.tolist(), strict=True):
            parts = feature.parts.items() if isinstance(feature, Blend) else [(feature, 1.0)]
            for part, share in parts:
                for context, weight in zip(self.stage.contexts, row, strict=True):
                    weights[weight_name(part.name, context)] += share * weight
        return dict(weights)


def learn(stage: Stage, earlier: Weights, rng: np.random.Generator) -> Lesson:
    """Run a stage on top of the `earlier` weights. With too few lists, the priors hold."""
    ranker = Ranker(earlier)
    features, contexts, lists, rescales = stage

    def one_round(step: int, rough: Ranker | None) -> Lesson:
        def examples_of(batch: Lists, own_rng: np.random.Generator) -> Examples:
            return Scored(batch, ranker).examples(features, tuple(contexts), rough, own_rng)

        parts = side_by_side(examples_of, ((batch, *rng.spawn(1)) for batch in lists(step)))
        if sum(len(part.users) for part in parts) < LEAST_LISTS:
            return Lesson(stage, prior_weights(features, len(contexts)), None)
        examples = Examples.joined(parts)
        del parts
        table = train(examples, features, list(contexts.values()), rescales, is_rough=not rough)
        return Lesson(stage, table, examples)

    rough_weights = one_round(_ROUGH_STEP, None).weights()
    return one_round(1, Ranker(rough_weights, has_base=False))
