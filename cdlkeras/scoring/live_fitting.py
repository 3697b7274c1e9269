"""From a trial fit to the live terms' weights: first for a fresh model, then for the stream."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.rows import Rows
from cdlkeras.evaluation.ranking import best
from cdlkeras.evaluation.validation import ValidationSplit
from cdlkeras.scoring import newness, recent_taste
from cdlkeras.scoring.calibration import Scoring
from cdlkeras.scoring.learning import Trial
from cdlkeras.scoring.live import LiveScore, fitted, some_visits
from cdlkeras.scoring.live_examples import ListFeatures, Lists, examples_from, features_of
from cdlkeras.scoring.live_learning import learned
from cdlkeras.scoring.live_term import Arrays, BiasTerm, Context, LiveTerm
from cdlkeras.scoring.replay import Replay
from cdlkeras.scoring.term import Weights
from cdlkeras.scoring.terms import ACTIVE, LIVE_TERMS, LIVE_WEIGHTS

LIVE_PRIOR = {name: weight.prior for name, weight in LIVE_WEIGHTS.items()}
FoldIn = Callable[[sp.csr_array], np.ndarray]  # from likes to U


def _usable_features(split: ValidationSplit) -> dict[type[LiveTerm], list[str]]:
    """List the features of each term that can be learned on this split, if it has any."""
    has_order = split.kind != "random"
    by_term = {term: list(term.weights if has_order else term.unordered) for term in LIVE_TERMS}
    return {term: names for term, names in by_term.items() if names}


def tables_for(split: ValidationSplit) -> Arrays:
    """Fit the terms' arrays on the likes that a trial fit may see."""
    return fitted(list(_usable_features(split)), split.past)


class LiveFit:
    """Learns the live terms' weights for one trial fit.

    Args:
        trial: The trial fit.
        weights: Those of the base score.
        tables: As from `tables_for`.
        seed: Decides the random negatives.

    Attributes:
        weights: What has been learned so far.
    """

    def __init__(self, trial: Trial, weights: Weights, tables: Arrays, seed: int) -> None:
        self._trial = trial
        self._seed = seed
        self.weights = weights | LIVE_PRIOR
        self._features_of = _usable_features(trial.split)
        self._user_terms = [term for term in self._features_of if not issubclass(term, BiasTerm)]
        self._context = Context(
            items=Rows(trial.items),
            codes=Rows(trial.codes),
            inverse=np.linalg.inv(trial.precision).astype(np.float32),
            covariance=trial.covariance,
            clock=trial.split.clock,
            saved=tables,
        )

    def learn_fresh(self, k: int) -> np.ndarray:
        """Learn the first weights, for a model that has had no live like yet.

        It also measures how far the terms lift the bar that a new item, which has no neighbours,
        has to pass.

        Returns:
            The validation users' top k with those weights.
        """
        lists = self._fresh_lists()
        self._learn(lists, self._user_terms, suffix="")

        live, names = self._terms_that_count(self._user_terms, suffixes=[""])
        top_rows = []
        lifts: list[float] = []
        for batch in features_of(lists, live, names, np.arange(len(lists.queries))):
            bar_without_terms = best(batch.base_scores, k)[1][:, -1]
            rows, scores = best(self._whole_scores(batch, names), k)
            top_rows.append(rows)
            lifts += (scores[:, -1] - bar_without_terms)[np.isfinite(bar_without_terms)].tolist()
        self.weights[newness.LIFT] = float(np.median(lifts)) if lifts else 0.0
        return np.concatenate(top_rows)

    def _fresh_lists(self) -> Lists:
        split = self._trial.split
        queries, items = self._trial.vectors(self.weights)
        allowed = np.ones(len(items), bool) if split.allowed is None else split.allowed
        return Lists(
            history=split.given,
            queries=queries,
            items=items,
            as_queries=lambda vectors: np.pad(vectors, [(0, 0), (0, 1)]),  # the last is the bias
            held_out=split.held_out,
            barred=lambda lists: (split.seen[lists].toarray() > 0) | ~allowed,
            owners=np.arange(len(queries)),
        )

    def learn_stream(
        self, replay: Replay, scoring: Scoring, fold_in: FoldIn, reported: np.ndarray, k: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Learn the second weights and the trend's, by following a stream of likes.

        Returns:
            The top k of the `reported` lists: by the whole score, and by the trend alone.
        """
        lists = self._stream_lists(replay, scoring, fold_in)
        self._learn(lists, list(LIVE_TERMS), suffix=ACTIVE)

        from_the_start = replace(lists, prepare=replay.player())
        live, names = self._terms_that_count(list(LIVE_TERMS), suffixes=["", ACTIVE])
        top_rows = []
        trending_rows = []
        for batch in features_of(from_the_start, live, names, reported):
            scores = self._whole_scores(batch, names)
            top_rows.append(best(scores, k)[0])
            named_values = zip(names, batch.values, strict=True)
            trend = sum(values for name, values in named_values if "trend" in name)
            trending_rows.append(best(np.where(np.isfinite(scores), trend, scores), k)[0])
        return np.concatenate(top_rows), np.concatenate(trending_rows)

    def _stream_lists(self, replay: Replay, scoring: Scoring, fold_in: FoldIn) -> Lists:
        """Make the stream's lists, whose base score is made as a saved model makes it."""
        trial = self._trial
        clock = self._context.clock
        calibration = scoring.calibration
        assert calibration is not None
        gap = recent_taste.visit_gap(some_visits(trial.split.past), clock)
        self.weights[recent_taste.VISIT_GAP] = gap

        recent = recent_taste.vectors(
            replay.history, clock, trial.items, self._context.inverse, gap
        )
        users = calibration.users(fold_in(replay.history.pairs), recent)
        item_weights = np.where(replay.late[:, None], calibration.newcomer, scoring.item_weights)
        is_placed = np.ones(len(trial.items), bool)  # a trial's V has its lookalikes' offsets
        items = calibration.items(trial.items, trial.codes, item_weights, is_placed)
        return Lists(
            history=replay.history,
            queries=users / np.float32(calibration.spread),
            items=items,
            as_queries=calibration.without_bias,
            held_out=replay.held_out,
            barred=replay.barred,
            owners=replay.users,
            prepare=replay.player(),
        )

    def _learn(self, lists: Lists, terms: list[type[LiveTerm]], suffix: str) -> None:
        live = LiveScore(terms, self._context, {})
        names = [name for term in terms for name in self._features_of[term]]
        known = {name: self.weights[name] for term in self._user_terms for name in term.weights}
        examples = examples_from(lists, live, names, known, suffix, self._seed)
        self.weights |= learned(examples, live.terms)

    def _terms_that_count(
        self, terms: list[type[LiveTerm]], suffixes: list[str]
    ) -> tuple[LiveScore, list[str]]:
        """Keep the features that have a weight, and those of the trend, which is a baseline."""
        kept_terms = []
        kept_names = []
        for term in terms:
            names = [
                name
                for name in self._features_of[term]
                if "trend" in name or any(self.weights.get(name + suffix) for suffix in suffixes)
            ]
            if names:
                kept_terms.append(term)
                kept_names += names
        return LiveScore(kept_terms, self._context, {}), kept_names

    def _whole_scores(self, batch: ListFeatures, names: list[str]) -> np.ndarray:
        """Add the weighted features to a batch's base scores, in place."""
        scores = batch.base_scores
        for name, values in zip(names, batch.values, strict=True):
            weights = self.weights[name] + self.weights.get(name + ACTIVE, 0) * batch.active
            scores += weights.astype(np.float32)[:, None] * values
        return scores
