"""Self-tuning: b, λ_u, λ_v and the calibration, from a short fit without a slice of the likes."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from cdlkeras.als.sweeps import Side, Strengths, Sweeper, jittered
from cdlkeras.data.clock import popularity
from cdlkeras.evaluation import baselines
from cdlkeras.evaluation.metrics import telling_length
from cdlkeras.system import progress
from cdlkeras.training import rules
from cdlkeras.training.blending import Fit, learned_blend
from cdlkeras.training.climbing import climb
from cdlkeras.training.presets import Settings
from cdlkeras.training.rules import Choice
from cdlkeras.training.slices import Slice, take_slice
from cdlkeras.training.standing import Blend, Traits
from cdlkeras.training.workers import agree_with_chief

_PILOT_EPOCHS = 3
_MIN_FACTORS_TO_CALIBRATE = 4  # the bias takes one
_SHORT, _LONG = 20, 100  # lists. By long ones alone, a trial misses what a low b costs at the top
_PLAIN = Blend(code=0.0, likes=0.0, contrast=1.0)


def free_names(settings: Settings) -> list[str]:
    """In the order of the search. Moved first, b would stand in for λ_u and strand the climb."""
    return [name for name in ("lambda_u", "lambda_v", "b") if getattr(settings, name) is None]


def choose_settings(run: Any) -> None:
    """Set the model's strengths and blend, and the run's `verdict`."""
    model, settings, data = run.model, run.model.settings, run.data
    free = free_names(settings)
    calibrate = settings.calibrate and settings.factors >= _MIN_FACTORS_TO_CALIBRATE
    # The sigmoid codes are poor at first, so a short pilot would learn to ignore them.
    sigmoid = getattr(model.encoder, "sigmoid", False)
    searched = [] if sigmoid else free
    part = take_slice(data, model.seed) if searched or calibrate else None
    choice = rules.starting_choice(settings, data.likes, part is not None, sigmoid)
    if part:
        which = "the latest" if len(part.clock) else "random"
        run.say(
            f"Tuning on {which} likes: {part.held_out.nnz:,}, from {part.held_out.shape[0]:,} users"
        )
        choice, blend = _Pilot(run, part).tuned(choice, searched, calibrate)
    else:
        words = data.content.bag.nnz / len(data.content)
        features = (
            model.builder.widths.get("vectors", words) if settings.popularity is None else np.inf
        )
        blend = rules.unlearned_blend(data.likes, features, len(run.clock) > 0)
    if free:
        how = "Chose" if part else "Too few users have a second like to tune on. By rule,"
        how = how if searched else "By rule,"
        run.say(f"{how} " + ", ".join(f"{x}={getattr(choice, x):.3g}" for x in free))
    model.latent.put(chosen=choice, blend=np.array(blend if calibrate else [], np.float32))
    agree_with_chief(model.distribute_strategy, [model.latent.chosen, model.latent.blend])


class _Pilot:
    """Trains briefly without the held-out likes, since untrained codes would earn no trust.

    Its sweeps end on V, which is all that the network and the judges need.
    """

    def __init__(self, run: Any, part: Slice) -> None:
        self.run, self.part, self.latent = run, part, run.model.latent
        self.traits = Traits.of(part.past, part.clock)
        self.judges = Sweeper(part.given, run.model.settings.factors)

    def tuned(self, start: Choice, free: list[str], calibrate: bool) -> tuple[Choice, Blend]:
        run, seed = self.run, self.run.model.seed
        self.latent.put(chosen=start)
        run.use(self.part.fitted)
        self.priors = run.priors()
        self._sweep(jittered(self.priors, seed))
        self._train(_PILOT_EPOCHS)

        # Trials repeat this sweep, or they would win by being one sweep further on.
        before = self.items
        fit = self._fit(self._sweep(before), start)
        blend = learned_blend(fit, seed) if calibrate else _PLAIN
        best = self._searched(before, fit, blend, start, free) if free else start
        if best != start:
            self.latent.put(chosen=best)
            self._sweep(before)
        self._train(1)

        fit = self._fit(self._sweep(self.items), best)
        blend = learned_blend(fit, seed, blend) if calibrate else _PLAIN
        if run.verbose:
            run.verdict = self._verdict(fit, blend)
        return best, blend

    def _sweep(self, before: Side, epochs: int = 0) -> Side:
        sweeper, strengths = self.run.sweeper, self.latent.strengths()
        self.users = sweeper.users(before, strengths)
        self.items = sweeper.items(self.users, self.priors, strengths)
        self.latent.store(self.users, self.items, epochs)
        return self.items

    def _searched(
        self, before: Side, fit: Fit, blend: Blend, start: Choice, free: list[str]
    ) -> Choice:
        a, sweeper = self.run.model.settings.a, self.run.sweeper.alone()
        exam = self.part.examination([_SHORT, _LONG])

        @functools.lru_cache(2)
        def users_at(settings: Choice) -> Side:
            return (
                self.users
                if settings == start
                else sweeper.users(before, Strengths.of(a, *settings))
            )

        def fit_at(settings: Choice) -> Fit:
            users = users_at(settings._replace(lambda_v=start.lambda_v))
            return self._fit(
                sweeper.items(users, self.priors, Strengths.of(a, *settings)), settings
            )

        def trial(settings: Choice) -> np.ndarray:
            lists = (fit if settings == start else fit_at(settings)).lists(blend, _LONG)
            bar.update()
            found = exam.per_user(lambda part: lists[part])
            return found[f"ndcg@{_SHORT}"] + found[f"ndcg@{_LONG}"]

        with progress("Tuning", None, " trials", shown=bool(self.run.verbose)) as bar:
            return climb(trial, start, free, a, rules.firm_lambda_u(self.part.fitted.likes) * a)

    def _train(self, epochs: int) -> None:
        """With sweeps between the epochs. The optimizer and its schedule then start again."""
        run = self.run
        untouched = [*run.model.optimizer.variables, self.latent.progress]
        before = [tf.convert_to_tensor(variable.value) for variable in untouched]

        def begin_epoch(epoch: int, logs: Any) -> None:
            if epoch:
                self._sweep(self.items, epochs=1)
            run.reseed()

        def end_epoch(epoch: int, logs: Any) -> None:
            self.priors = run.priors()

        try:
            run.loop(epochs, [keras.callbacks.LambdaCallback(begin_epoch, end_epoch)])
        finally:
            for variable, value in zip(untouched, before, strict=True):
                variable.assign(value)

    def _fit(self, items: Side, settings: Choice) -> Fit:
        strengths = Strengths.of(self.run.model.settings.a, *settings)
        users, precision = (
            self.judges.users(items, strengths),
            strengths.for_users(items).precision(),
        )
        arrays = (users.factors, items.factors, self.latent.codes.value, precision)
        return Fit(self.part, self.traits, *map(np.asarray, arrays))

    def _verdict(self, fit: Fit, blend: Blend) -> Callable[[], None]:
        """Says, once training has ended, how the pilot did beside popularity."""
        part, timed = self.part, len(self.part.clock) > 0
        length = min(telling_length(part.held_out.shape[1]), _SHORT)
        exam, ours = part.examination([length]), fit.lists(blend, length)
        scorer = baselines.same_for_all(popularity(part.past, part.clock))
        rival = "recent popularity" if timed else "popularity"
        ranks = {
            "cdlkeras": lambda some: ours[some],
            rival: baselines.ranking(scorer, part.given, part.seen, length, part.allowed),
        }
        found = {name: exam.means(exam.per_user(rank)) for name, rank in ranks.items()}
        names = [f"ndcg@{length}", f"recall@{length}"]

        def tell() -> None:
            self.run.say(
                f"Held out in tuning: {exam.total:,} {'latest ' * timed}likes, all items ranked"
            )
            for system, own in found.items():
                self.run.say(
                    f"  {system:18}" + "  ".join(f"{name} {own[name]:.3f}" for name in names)
                )
            if found["cdlkeras"][names[0]] < found[rival][names[0]]:
                warnings.warn(
                    f"On held-out likes, {rival} did better than the model. Check with `cdlkeras "
                    "inspect` that the right columns are read; more likes or more text would help.",
                    stacklevel=3,
                )

        return tell
