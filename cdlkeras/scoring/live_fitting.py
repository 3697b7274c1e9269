"""From a trial fit to the live terms' weights: first for a fresh model, then for the stream."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.rows import Rows
from cdlkeras.evaluation.ranking import best
from cdlkeras.scoring import newness, recent_taste
from cdlkeras.scoring.calibration import Scoring
from cdlkeras.scoring.learning import Trial
from cdlkeras.scoring.live import LiveScore, fitted, some_visits
from cdlkeras.scoring.live_learning import Lists, examples_from, features_of, learned
from cdlkeras.scoring.live_term import BiasTerm, Context, LiveTerm
from cdlkeras.scoring.replay import Replay
from cdlkeras.scoring.term import Weights
from cdlkeras.scoring.terms import ACTIVE, LIVE_TERMS, LIVE_WEIGHTS

LIVE_PRIOR = {name: weight.prior for name, weight in LIVE_WEIGHTS.items()}
FoldIn = Callable[[sp.csr_array], np.ndarray]  # from likes to U


class LiveFit:
    """`weights` has what has been learned so far."""

    def __init__(self, trial: Trial, weights: Weights, seed: int) -> None:
        self._trial, self._seed, self.weights = trial, seed, weights | LIVE_PRIOR
        split = trial.split
        ordered = split.kind != "random"
        self._names = {
            term: [*(term.weights if ordered else term.unordered)] for term in LIVE_TERMS
        }
        terms = [term for term, names in self._names.items() if names]
        inverse = np.linalg.inv(trial.precision).astype(np.float32)
        sides = Rows(trial.items), Rows(trial.codes), inverse, trial.covariance
        self._context = Context(*sides, split.clock, fitted(terms, split.past))
        self._of_users = [term for term in terms if not issubclass(term, BiasTerm)]

        queries, items = trial.vectors(weights)
        allowed = np.ones(len(items), bool) if split.allowed is None else split.allowed

        def barred(lists: np.ndarray) -> np.ndarray:
            return (split.seen[lists].toarray() > 0) | ~allowed

        parts = queries, items, items[:, :-1], split.held_out, barred, np.arange(len(queries))
        self.fresh = Lists(split.given, *parts)
        self._learn(self.fresh, self._of_users, "")
        self.weights[newness.LIFT] = 0.0

    def _learn(self, lists: Lists, terms: list[type[LiveTerm]], end: str) -> None:
        live = LiveScore(terms, self._context, {})
        names = [x for term in terms for x in self._names[term]]
        known = {name: self.weights[name] for term in self._of_users for name in term.weights}
        examples = examples_from(lists, live, names, known, end, self._seed)
        self.weights |= learned(examples, live.terms)

    def follow(self, replay: Replay, scoring: Scoring, fold_in: FoldIn) -> Lists:
        """Learn from a stream, in which the rest of the score is made as a saved model makes it."""
        trial, calibration, context = self._trial, scoring.calibration, self._context
        assert calibration is not None
        gap = recent_taste.visit_gap(some_visits(trial.split.past), context.clock)
        self.weights[recent_taste.VISIT_GAP] = gap
        recent = recent_taste.vectors(
            replay.history, context.clock, trial.items, context.inverse, gap
        )
        users = calibration.users(fold_in(replay.history.pairs), recent) / np.float32(
            calibration.spread
        )
        item_weights = np.where(replay.late[:, None], calibration.newcomer, scoring.item_weights)
        items = calibration.items(trial.items, trial.codes, item_weights)
        parts = users, items, calibration.without_bias(items), replay.held_out, replay.barred
        lists = Lists(replay.history, *parts, replay.users, replay.player())
        self._learn(lists, list(LIVE_TERMS), ACTIVE)
        return replace(lists, prepare=replay.player())

    def rankings(self, lists: Lists, chosen: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The top k of some lists, from all items; and, in a stream, that of its trend alone.

        Fresh lists also show how far the terms lift the bar that a new item has to pass.
        """
        ends = ("", ACTIVE) if lists.prepare else ("",)
        terms = [x for x in LIVE_TERMS if (lists.prepare or x in self._of_users)]
        counting = {
            name
            for x in terms
            for name in x.weights
            if any(self.weights.get(name + end) for end in ends)
        }
        names = [
            name for x in terms for name in self._names[x] if name in counting or "trend" in name
        ]
        used, ours, trending = [x for x in terms if {*names} & {*x.weights}], [], []
        live, lifts = LiveScore(used, self._context, {}), list[float]()
        for _, active, scores, values in features_of(lists, live, names, chosen):
            plain = None if lists.prepare else best(scores, k)[1][:, -1]
            for name, own in zip(names, values, strict=True):
                more = self.weights.get(name + ACTIVE, 0) * active
                scores += (self.weights[name] + more).astype(np.float32)[:, None] * own
            rows, found = best(scores, k)
            ours.append(rows)
            if plain is not None:
                lifts += (found[:, -1] - plain)[np.isfinite(plain)].tolist()
                continue
            trend = sum(own for name, own in zip(names, values, strict=True) if "trend" in name)
            trending.append(best(np.where(np.isfinite(scores), trend, scores), k)[0])
        if lifts:
            self.weights[newness.LIFT] = float(np.median(lifts))
        return np.concatenate(ours), np.concatenate(trending or ours)
