"""Learns the live terms' weights on top of the base score, and drops the terms of no use.

The base stays as it is, so that the vectors alone rank as well as they would without these terms.
"""

from typing import NamedTuple

import numpy as np

from cdlkeras.scoring.live_examples import Examples
from cdlkeras.scoring.live_term import LiveTerm
from cdlkeras.scoring.smooth_ndcg import Backward, minimized
from cdlkeras.scoring.term import Weight, Weights
from cdlkeras.scoring.terms import ACTIVE, LIVE_WEIGHTS

_FIRMNESS = 3  # of the prior on a weight whose feature has a typical peak of 1, in lists
_BASE = "base"  # the name of the base score's own weight, while the others are fitted
_BASE_WEIGHT = Weight(1.0, _FIRMNESS, bounds=(0.1, 3))
# The gains that are needed, in standard errors.
_GAIN_OF_ALL_TERMS = 2
_GAIN_OF_EACH_TERM = 1

_Group = list[str]  # the names of one term's weights, which stay or go together


class _Fit(NamedTuple):
    """Some terms' weights, of standardised features, and each list's smooth NDCG with them."""

    groups: list[_Group]
    weights: Weights
    worth: np.ndarray


class _Fitter:
    """Fits the weights of any choice of terms to some examples.

    Attributes:
        sizes: By name, what each feature is divided by: its typical peak in a list.
        priors: Those of the weights whose feature is not all zeros.
        always_used: The weights that need no evidence, since their prior is not zero.
    """

    def __init__(self, examples: Examples) -> None:
        self._examples = examples
        self.sizes = {}
        self.priors = {}
        for name, feature in examples.features.items():
            weight = LIVE_WEIGHTS[name]
            self.sizes[name] = 1.0 if weight.prior else float(np.abs(feature).max(axis=1).mean())
            if self.sizes[name]:
                self.priors[name] = weight._replace(firmness=max(weight.firmness, _FIRMNESS))
        self.always_used = [name for name, weight in self.priors.items() if weight.prior]

    def group_of(self, term: LiveTerm) -> _Group:
        """List the weights of a term that have to earn their place."""
        names = [name for name in self.priors if name.removesuffix(ACTIVE) in term.weights]
        return [name for name in names if name not in self.always_used]

    def fit(self, groups: list[_Group], start: Weights, steps: int) -> _Fit:
        examples = self._examples
        names = self.always_used + [name for group in groups for name in group]
        features = [examples.features[name] / self.sizes[name] for name in names]
        # [1 + features, lists x columns]
        matrix = np.array([examples.base_scores, *features]).reshape(1 + len(names), -1)

        def forward(weights: np.ndarray) -> tuple[np.ndarray, Backward]:
            scores = (weights.astype(np.float32) @ matrix).reshape(examples.base_scores.shape)
            return scores, lambda by_score: matrix @ by_score.ravel()

        priors = {_BASE: _BASE_WEIGHT} | {name: self.priors[name] for name in names}
        start = {name: start.get(name, weight.prior) for name, weight in priors.items()}
        weights = minimized(examples.loss, forward, priors, start, steps)
        scores, _ = forward(np.array(list(weights.values())))
        return _Fit(groups, weights, examples.loss.per_list(scores))

    def gain(self, better: _Fit, worse: _Fit) -> float:
        """Compare two fits, in standard errors. One user's lists are not independent."""
        gains = better.worth - worse.worth
        deviations_by_user = np.bincount(self._examples.owners, gains - gains.mean())
        return float(gains.sum() / max(np.linalg.norm(deviations_by_user), 1e-9))


def learned(examples: Examples, terms: list[LiveTerm]) -> Weights:
    """Learn the weights of the terms that bring a clear gain. The others keep their priors."""
    fitter = _Fitter(examples)
    group_of = {type(term): fitter.group_of(term) for term in terms}
    first_groups = [group for term, group in group_of.items() if group and not term.refines]

    without_terms = fitter.fit([], {}, steps=8)
    chosen = fitter.fit(first_groups, without_terms.weights, steps=25)
    chosen = _without_useless_terms(fitter, chosen, without_terms)
    if fitter.gain(chosen, without_terms) <= _GAIN_OF_ALL_TERMS:
        chosen = without_terms

    for term, group in group_of.items():
        if group and term.refines and group_of[term.refines] in chosen.groups:
            refined = fitter.fit([*chosen.groups, group], chosen.weights, steps=15)
            if fitter.gain(refined, chosen) > _GAIN_OF_EACH_TERM:
                chosen = refined

    # Back from standardised features, and to a base score whose weight is 1.
    weights = dict(chosen.weights)
    base_weight = weights.pop(_BASE)
    return {name: value / fitter.sizes[name] / base_weight for name, value in weights.items()}


def _without_useless_terms(fitter: _Fitter, chosen: _Fit, without_terms: _Fit) -> _Fit:
    """Drop the term that is missed least, for as long as it is not clearly missed."""
    while len(chosen.groups) > 1 and fitter.gain(chosen, without_terms) > _GAIN_OF_EACH_TERM:
        smaller_fits = []
        for dropped in chosen.groups:
            others = [group for group in chosen.groups if group is not dropped]
            smaller_fits.append(fitter.fit(others, chosen.weights, steps=6))
        best_smaller = max(smaller_fits, key=lambda fit: fit.worth.sum())
        if fitter.gain(chosen, best_smaller) > _GAIN_OF_EACH_TERM:
            break
        chosen = fitter.fit(best_smaller.groups, best_smaller.weights, steps=10)
    return chosen
