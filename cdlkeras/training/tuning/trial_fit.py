"""Chooses b, λ_u, λ_v and the score's weights, from a short fit without the validation likes."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import keras
import numpy as np
import scipy.sparse as sp

from cdlkeras.als import bridge
from cdlkeras.als.equations import Array
from cdlkeras.als.sweeps import MANY_LIKES, Side, Strengths
from cdlkeras.backends import backend
from cdlkeras.backends.batching import Batching
from cdlkeras.data.clock import clock_for
from cdlkeras.data.dataset import Dataset
from cdlkeras.evaluation.metrics import telling_length
from cdlkeras.evaluation.validation import ValidationSplit, validation_split
from cdlkeras.layers.factor_store import Solution
from cdlkeras.ranking.training.base_score import BaseTrial
from cdlkeras.ranking.training.stages import learned_weights
from cdlkeras.ranking.training.stream import Stream
from cdlkeras.ranking.training.trial import Past, Trial
from cdlkeras.system import in_background, progress
from cdlkeras.training.epochs import restoring, run_epochs
from cdlkeras.training.network.base import Network
from cdlkeras.training.network.solving import column_solver_for, solver_for
from cdlkeras.training.solver import jittered
from cdlkeras.training.tuning import rules
from cdlkeras.training.tuning.coordinate_search import search
from cdlkeras.training.tuning.encoder_report import EncoderReport
from cdlkeras.training.tuning.encoder_trial import EncoderTrial
from cdlkeras.training.tuning.report import Result, results_of
from cdlkeras.training.tuning.rules import Choice
from cdlkeras.training.undoing import require_finite
from cdlkeras.vectors import lookalikes
from cdlkeras.vectors.item_features import PRIOR, ItemStatistics, Weights

# Two lengths of list. By long ones alone, a trial misses what a low b costs at the top.
_SHORT = 20
_LONG = 100
_PLAIN_WEIGHTS = PRIOR | {"code": 0.0, "likes": 0.0, "contrast": 1.0}  # which rank by u·v
_HELD_OUT = {"latest": "the latest", "last": "users' last", "random": "random"}


class Tuned(NamedTuple):
    """The score's weights, if it has any, and how the trial fit did, if there was one."""

    score_weights: Weights
    encoder: EncoderReport
    results: list[Result]

    def show(self) -> None:
        """Print how the trial fit did."""
        for result in self.results:
            result.show()
        if self.results:
            self.encoder.show()


def tune(network: Network, data: Dataset, batching: Batching, verbose: bool) -> Tuned:
    """Set the strengths of the network's `Factors`, and learn the score's weights."""
    factors = network.latent
    settings = network.settings
    is_sigmoid = getattr(network.encoder, "sigmoid", False)
    free = rules.free_names(settings)
    # The sigmoid codes are poor at first, so a short fit would learn to ignore them.
    searched = [] if is_sigmoid else free
    calibrate = settings.calibrate and settings.factors >= rules.LEAST_FACTORS_TO_CALIBRATE
    timed = len(clock_for(data)) > 0
    split = validation_split(data, timed, network.seed) if searched or calibrate else None
    choice = rules.starting_choice(
        data.likes, settings.factors, settings.a, factors.given, bool(split), is_sigmoid
    )
    factors.choose(*choice)

    if split is None:
        features_an_item = network.widths.get("vectors", data.content.bag.nnz / len(data.content))
        features = features_an_item if settings.popularity is None else np.inf
        weights = rules.unlearned_weights(data.likes, features, timed)
        results: list[Result] = []
        columns = column_solver_for(network, data)
        encoder_report = EncoderReport(columns.settings if columns else None)
    else:
        if verbose:
            likes = split.held_out.nnz
            users = split.held_out.shape[0]
            kind = _HELD_OUT[split.kind]
            print(f"Tuning on {kind} likes: {likes:,}, from {users:,} users", flush=True)
        past = _past_when_needed(split) if calibrate else None
        trial_fit = _TrialFit(network, batching, split)
        choice, weights, trial = trial_fit.tuned(choice, searched, calibrate, verbose)
        length = min(telling_length(len(data.item_ids)), _SHORT)
        # Tuning every baseline takes seconds, which are spent only if someone is watching.
        if past:
            weights, results = trial_fit.with_ranker(weights, past(), length, of_all=verbose)
        else:
            results = [Result.beside_baselines(split, trial.lists(weights, length), of_all=verbose)]

        results += trial_fit.encoder.results()
        encoder_report = trial_fit.encoder.report

    if free and verbose:
        _show_choice(choice, free, was_searched=bool(searched), had_split=split is not None)
    return Tuned(weights if calibrate else {}, encoder_report, results)


def _past_when_needed(split: ValidationSplit) -> Callable[[], Past]:
    """Return a way to get what the features read, which needs only the likes."""
    if split.past.likes.nnz > MANY_LIKES:
        return functools.partial(Past, split)  # later, so that the two peaks do not add up
    return in_background(Past, split)  # much of a trial fit leaves a core idle


def _show_choice(choice: Choice, free: list[str], was_searched: bool, had_split: bool) -> None:
    if not was_searched:
        opening = "By rule,"
    elif had_split:
        opening = "Chose"
    else:
        opening = "Too few users have a second like to tune on. By rule,"
    values = ", ".join(f"{name}={getattr(choice, name):.3g}" for name in free)
    print(opening, values, flush=True)


class _TrialFit:
    """Trains briefly, since untrained codes would earn no trust.

    Its sweeps end on V, which is all that the network and the validation users need.
    """

    def __init__(self, network: Network, batching: Batching, split: ValidationSplit) -> None:
        self._network = network
        self._factors = network.latent
        self._batching = batching
        self._split = split
        self._seed = network.seed
        self._statistics = ItemStatistics(split.past, split.clock)
        self._validation_users = bridge.sweeper_for(split.given.pairs, self._factors.factors)
        self._solver = solver_for(network, split.train)
        self._solver.make_room()
        self.encoder = EncoderTrial(self._solver, column_solver_for(network, split.train), split)
        self._encode()

    def tuned(
        self, start: Choice, free: list[str], calibrate: bool, show_progress: bool
    ) -> tuple[Choice, Weights, BaseTrial]:
        """Train, search around the `start`, and train one more epoch at the best choice."""
        self._sweep(jittered(self._priors(), self._seed))
        self._train(rules.TRIAL_EPOCHS - 1)
        if self.encoder.choose_settings():
            self._encode()

        # Every trial repeats the sweep from here, or it would win by being one sweep further on.
        items_before = self._items
        users = self._sweep(items_before)
        trial = self._trial(self._items, start)
        weights = trial.learned(self._seed) if calibrate else _PLAIN_WEIGHTS
        best = start
        if free:
            first_scores = self._scores(trial, weights)
            best = self._search(
                start, free, items_before, users, first_scores, weights, show_progress
            )
        del trial  # which holds a V that is about to be replaced
        if best != start:
            # Once more, which costs less than holding every trial's V.
            self._factors.choose(*best)
            self._sweep(items_before)
        del items_before

        self._train(1)
        self._sweep(self._items)
        trial = self._trial(self._items, best)
        if not calibrate:
            return best, weights, trial
        lookalike_weight, found = self.encoder.choose_lookalikes(self._items)
        is_liked = self._factors.log_counts > 0
        trial = replace(trial, items=found.placed(trial.items, trial.codes, is_liked))
        weights = trial.learned(self._seed, weights)
        return best, weights | {lookalikes.WEIGHT: lookalike_weight}, trial

    # Training

    def _encode(self) -> None:
        self._factors.store_codes(self._solver.codes())

    def _priors(self) -> Array:
        return self._factors.priors(self._factors.code_tensor())

    def _sweep(self, items: Side) -> Side:
        """Solve U from these items and then V, and keep both. Returns U."""
        sweeper = self._solver.sweeper
        strengths = self._factors.strengths()
        users = sweeper.users(items, strengths)
        self._items = sweeper.items(users, self._priors(), strengths)
        require_finite(float(np.trace(self._items.gram)), "the trial fit")
        self._factors.store(Solution(users, self._items, self._factors.code_tensor()))
        return users

    def _train(self, epochs: int) -> None:
        """Run epochs with a sweep between each two. They do not count as the model's own."""

        def end_epoch(epoch: int, logs: object) -> None:
            self.encoder.solve_columns()
            self._encode()
            self.encoder.judge(self._items)
            if epoch + 1 < epochs:
                self._sweep(self._items)
                self._factors.epochs_done += 1

        callback = keras.callbacks.LambdaCallback(on_epoch_end=end_epoch)
        try:
            # The optimizer starts again afterwards, and so does any schedule that it has.
            with restoring(self._network.optimizer.variables):
                run_epochs(self._network, self._batching, epochs, [callback])
        finally:
            self._factors.epochs_done = 0

    # Searching

    def _search(
        self,
        start: Choice,
        free: list[str],
        items_before: Side,
        first_users: Side,
        first_scores: np.ndarray,
        weights: Weights,
        show_progress: bool,
    ) -> Choice:
        """Find the best choice near the start, whose U and scores are known already.

        Cheaper trials, which solved only the validation users or V's strongest directions, chose
        worse lambdas.
        """
        a = self._factors.a
        sweeper = self._solver.sweeper.alone()

        @functools.lru_cache(2)
        def users_at(choice: Choice) -> Side:
            if choice == start:
                return first_users
            return sweeper.users(items_before, Strengths(a, *choice))

        def scores_at(choice: Choice) -> np.ndarray:
            bar.update()
            if choice == start:
                return first_scores
            users = users_at(choice._replace(lambda_v=start.lambda_v))  # U does not depend on λ_v
            items = sweeper.items(users, self._priors(), Strengths(a, *choice))
            return self._scores(self._trial(items, choice), weights)

        firm_lambda_u = rules.firm_lambda_u(self._split.train.likes) * a
        with progress("Tuning", None, " trials", show_progress) as bar:
            return search(scores_at, start, free, a, firm_lambda_u)

    def _trial(self, items: Side, choice: Choice) -> BaseTrial:
        strengths = Strengths(self._factors.a, *choice)
        return BaseTrial(
            self._split,
            self._statistics,
            users=self._validation_users.users(items, strengths).on_host(),
            items=items.on_host(),
            codes=backend.to_array(self._factors.codes),
        )

    def _scores(self, trial: BaseTrial, weights: Weights) -> np.ndarray:
        """Judge a trial: a score for each validation user."""
        lists = trial.lists(weights, _LONG)
        metrics = self._split.to_find([_SHORT, _LONG]).per_user(lambda part: lists[part])
        return metrics[f"ndcg@{_SHORT}"] + metrics[f"ndcg@{_LONG}"]

    # The ranker

    def with_ranker(
        self, base: Weights, past: Past, length: int, of_all: bool
    ) -> tuple[Weights, list[Result]]:
        """Learn the weights beyond the `base` score's, and measure the whole beside baselines."""
        factors = self._factors
        trial = Trial(
            self._split,
            past,
            self._statistics,
            factors.factorization(),
            base,
            factors.a,
            self._solve_users,
        )
        stream = Stream(trial, self._seed) if self._split.kind == "latest" else None
        weights = learned_weights(trial, stream, self._seed)
        return weights, results_of(weights, trial, stream, length, of_all)

    def _solve_users(self, likes: sp.csr_array) -> np.ndarray:
        sweeper = bridge.sweeper_for(likes, self._factors.factors)
        return sweeper.users(self._items, self._factors.strengths()).on_host()
