"""Chooses b, λ_u, λ_v and the score's weights, from a short fit without the validation likes."""

import functools

import keras
import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from cdlkeras.als.sweeps import Side, Strengths, Sweeper, jittered
from cdlkeras.data.dataset import Dataset
from cdlkeras.evaluation.metrics import telling_length
from cdlkeras.evaluation.validation import ValidationSplit, validation_split
from cdlkeras.scoring.calibration import calibrated
from cdlkeras.scoring.learning import Trial, learned_weights
from cdlkeras.scoring.live_fitting import LIVE_PRIOR, LiveFit
from cdlkeras.scoring.replay import Replay
from cdlkeras.scoring.taste import evenly
from cdlkeras.scoring.term import ItemStatistics, Weights
from cdlkeras.scoring.terms import PRIOR, ItemFeatures
from cdlkeras.system import progress
from cdlkeras.training.loop import Loop
from cdlkeras.training.presets import Settings
from cdlkeras.training.solver import Solver
from cdlkeras.training.trainable import Trainable
from cdlkeras.training.tuning import rules
from cdlkeras.training.tuning.coordinate_search import search
from cdlkeras.training.tuning.report import Result
from cdlkeras.training.tuning.rules import Choice
from cdlkeras.training.workers import agree_with_chief

_EPOCHS = 3
_REPORTED_VISITS = 200
_MIN_FACTORS_TO_CALIBRATE = 4  # the bias takes one
_SHORT, _LONG = 20, 100  # lists. By long ones alone, a trial misses what a low b costs at the top
_PLAIN = PRIOR | {"code": 0.0, "likes": 0.0, "contrast": 1.0}


def free_names(settings: Settings) -> list[str]:
    """In the order of the search. Moved first, b would stand in for λ_u and strand it."""
    return [name for name in ("lambda_u", "lambda_v", "b") if getattr(settings, name) is None]


def tune(
    model: Trainable, loop: Loop, data: Dataset, clock: np.ndarray, verbose: bool
) -> list[Result]:
    """Set the model's strengths and score weights. Without a trial fit, there are no results."""
    settings, free = model.settings, free_names(model.settings)
    results: list[Result] = []
    calibrate = settings.calibrate and settings.factors >= _MIN_FACTORS_TO_CALIBRATE
    # The sigmoid codes are poor at first, so a short fit would learn to ignore them.
    sigmoid = getattr(model.encoder, "sigmoid", False)
    searched = [] if sigmoid else free
    split = validation_split(data, len(clock) > 0, model.seed) if searched or calibrate else None
    choice = rules.starting_choice(settings, data.likes, split is not None, sigmoid)
    if split:
        which = {"latest": "the latest", "last": "users' last"}.get(split.kind)
        held = split.held_out
        if verbose:
            print(
                f"Tuning on {which or 'random'} likes: {held.nnz:,}, from {held.shape[0]:,} users",
                flush=True,
            )
        trial_fit = _TrialFit(model, loop, split, choice)
        choice, weights, trial = trial_fit.tuned(searched, calibrate, verbose)
        length = min(telling_length(held.shape[1]), _SHORT)
        if calibrate:
            weights, results = trial_fit.with_live_terms(trial, weights, data, length)
        else:
            results = [Result.beside_popularity(split, trial.lists(weights, length, split.seen))]
    else:
        words = model.builder.widths.get("vectors", data.content.bag.nnz / len(data.content))
        features = words if settings.popularity is None else np.inf
        weights = rules.unlearned_weights(data.likes, features, len(clock) > 0) | LIVE_PRIOR
    if free and verbose:
        how = "Chose" if split else "Too few users have a second like to tune on. By rule,"
        values = ", ".join(f"{name}={getattr(choice, name):.3g}" for name in free)
        print(how if searched else "By rule,", values, flush=True)
    model.latent.put(chosen=choice)
    model.latent.put_score_weights(weights if calibrate else {})
    agree_with_chief(model.distribute_strategy, [model.latent.chosen, model.latent.blend])
    return results


class _TrialFit:
    """Trains briefly, since untrained codes would earn no trust.

    Its sweeps end on V, which is all that the network and the validation users need.
    """

    def __init__(self, model: Trainable, loop: Loop, split: ValidationSplit, start: Choice) -> None:
        self._model, self._loop, self._split, self._start = model, loop, split, start
        model.latent.put(chosen=start)
        self._solver = Solver(model, loop.feed, split.train)
        self._features = ItemFeatures(ItemStatistics(split.past, split.clock))
        self._validation_users = Sweeper(split.given.pairs, model.settings.factors)
        self._priors = self._solver.priors()

    def tuned(self, free: list[str], calibrate: bool, shown: bool) -> tuple[Choice, Weights, Trial]:
        seed, best = self._model.seed, self._start
        # Trials repeat the next sweep, or they would win by being one sweep further on.
        before = self._trained(self._sweep(jittered(self._priors, seed))[1], _EPOCHS)
        users, items = self._sweep(before)
        trial = self._trial(items, best)
        weights = learned_weights(trial, seed) if calibrate else _PLAIN
        if free:
            best = self._searched(before, users, trial, weights, free, shown)
        if best != self._start:
            # Once more, which costs less than holding every trial's V.
            self._model.latent.put(chosen=best)
            items = self._sweep(before)[1]
        trial = self._trial(self._sweep(self._trained(items, 1))[1], best)
        weights = learned_weights(trial, seed, weights) if calibrate else _PLAIN
        return best, weights, trial

    def with_live_terms(
        self, trial: Trial, weights: Weights, data: Dataset, length: int
    ) -> tuple[Weights, list[Result]]:
        model, split = self._model, self._split
        fit = LiveFit(trial, weights, model.seed)
        ours = fit.rankings(fit.fresh, np.arange(len(trial.users)), length)[0]
        results = [Result.beside_popularity(split, ours)]
        if split.kind == "latest" and (replay := Replay(data, split.clock[-1], model.seed)):
            sides = Side(model.latent.items.value), model.latent.strengths()

            def fold_in(likes: sp.csr_array) -> np.ndarray:
                return np.asarray(Sweeper(likes, model.settings.factors).users(*sides).factors)

            scoring = calibrated(
                weights, split.train, model.latent.factorization(), self._features, {}
            )
            lists = fit.follow(replay, scoring, fold_in)
            some = evenly(np.arange(len(replay.users)), _REPORTED_VISITS)
            rankings = dict(
                zip(("cdlkeras", "trending"), fit.rankings(lists, some, length), strict=True)
            )
            results.append(Result.of("stream", replay.held_out[some], rankings))
        return fit.weights, results

    def _sweep(self, before: Side, epochs: int = 0) -> tuple[Side, Side]:
        sweeper, strengths = self._solver.sweeper, self._model.latent.strengths()
        users = sweeper.users(before, strengths)
        self._model.latent.store(
            users, items := sweeper.items(users, self._priors, strengths), epochs
        )
        return users, items

    def _searched(
        self,
        before: Side,
        users: Side,
        first: Trial,
        weights: Weights,
        free: list[str],
        shown: bool,
    ) -> Choice:
        """`users` and `first` are those of the start. Cheaper trials, which solved only the
        validation users or V's strongest directions, chose worse lambdas.
        """
        a, start, sweeper = self._model.settings.a, self._start, self._solver.sweeper.alone()
        held = self._split.to_find([_SHORT, _LONG])

        @functools.lru_cache(2)
        def users_at(choice: Choice) -> Side:
            return users if choice == start else sweeper.users(before, Strengths.of(a, *choice))

        def scores_at(choice: Choice) -> np.ndarray:
            trial = first
            if choice != start:
                own = users_at(choice._replace(lambda_v=start.lambda_v))
                trial = self._trial(
                    sweeper.items(own, self._priors, Strengths.of(a, *choice)), choice
                )
            found = held.per_user(trial.lists(weights, _LONG, self._split.seen).__getitem__)
            bar.update()
            return found[f"ndcg@{_SHORT}"] + found[f"ndcg@{_LONG}"]

        with progress("Tuning", None, " trials", shown) as bar:
            return search(
                scores_at, start, free, a, rules.firm_lambda_u(self._split.train.likes) * a
            )

    def _trained(self, items: Side, epochs: int) -> Side:
        """V after some epochs with sweeps between them. The optimizer then starts again."""
        untouched = [*self._model.optimizer.variables, self._model.latent.progress]
        before = [tf.convert_to_tensor(variable.value) for variable in untouched]

        def begin_epoch(epoch: int, logs: object) -> None:
            nonlocal items
            if epoch:
                items = self._sweep(items, epochs=1)[1]
            self._loop.reseed()

        def end_epoch(epoch: int, logs: object) -> None:
            self._priors = self._solver.priors()

        try:
            self._loop(epochs, [keras.callbacks.LambdaCallback(begin_epoch, end_epoch)])
        finally:
            for variable, value in zip(untouched, before, strict=True):
                variable.assign(value)
        return items

    def _trial(self, items: Side, choice: Choice) -> Trial:
        strengths = Strengths.of(self._model.settings.a, *choice)
        users = self._validation_users.users(items, strengths).factors
        precision = strengths.for_users(items).precision()
        arrays = (users, items.factors, self._model.latent.codes.value, precision)
        return Trial(self._split, self._features, *map(np.asarray, arrays))
