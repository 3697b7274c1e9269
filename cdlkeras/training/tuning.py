"""Self-tuning: b, λ_u, λ_v and the calibration, from a short fit without a slice of the likes."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from cdlkeras.als.sweeps import Side, Strengths, Sweeper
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
_JUDGED_LENGTH, _REPORTED_LENGTH = 100, 20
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
    """Trains briefly without the held-out likes, since untrained codes would earn no trust."""

    def __init__(self, run: Any, part: Slice) -> None:
        self.run, self.part, self.latent = run, part, run.model.latent
        self.traits = Traits.of(part.past, part.clock)
        self.judges = Sweeper(part.given, run.model.settings.factors)

    def tuned(self, choice: Choice, free: list[str], calibrate: bool) -> tuple[Choice, Blend]:
        run, seed = self.run, self.run.model.seed
        self.latent.put(chosen=choice)
        run.start_on(self.part.fitted, sweeps=1)
        self._train(_PILOT_EPOCHS)
        fit = self._stored_fit()
        blend = learned_blend(fit, seed) if calibrate else _PLAIN
        best = self._searched(fit, blend, choice, free) if free else choice
        if best != choice:
            self.latent.put(chosen=best)
            run.solve_users(self.latent.sides()[1])
            run.solve()
        self._train(1)
        fit = self._stored_fit()
        blend = learned_blend(fit, seed, blend) if calibrate else _PLAIN
        if run.verbose:
            run.verdict = self._verdict(fit, blend)
        return best, blend

    def _searched(self, fit: Fit, blend: Blend, start: Choice, free: list[str]) -> Choice:
        a, sweeper = self.run.model.settings.a, self.run.sweeper.alone()
        (users, items), priors = self.latent.sides(), self.latent.codes + self.latent.lift()
        exam = self.part.examination([_JUDGED_LENGTH])

        @functools.lru_cache(2)
        def users_at(settings: Choice) -> Side:
            return users if settings == start else sweeper.users(items, Strengths.of(a, *settings))

        def trial(settings: Choice) -> np.ndarray:
            strengths = Strengths.of(a, *settings)
            # Always from the same V, or a later trial would win by being one sweep further on.
            everyone = users_at(settings._replace(lambda_v=start.lambda_v))
            solved = sweeper.items(everyone, priors, strengths)
            lists = self._fit(solved, fit.codes, strengths).lists(blend, _JUDGED_LENGTH)
            bar.update()
            return exam.per_user(lambda part: lists[part])[f"ndcg@{_JUDGED_LENGTH}"]

        with progress("Tuning", None, " trials", shown=bool(self.run.verbose)) as bar:
            return climb(trial, start, free, a, rules.firm_lambda_u(self.part.fitted.likes) * a)

    def _train(self, epochs: int) -> None:
        """The network keeps its head start. The optimizer and its schedule start again."""
        run = self.run
        untouched = [*run.model.optimizer.variables, self.latent.progress]
        before = [tf.convert_to_tensor(variable.value) for variable in untouched]
        sweeps = keras.callbacks.LambdaCallback(
            on_epoch_begin=lambda *_: run.reseed(), on_epoch_end=lambda *_: run.solve(epochs=1)
        )
        try:
            run.loop(epochs, [sweeps])
        finally:
            for variable, value in zip(untouched, before, strict=True):
                variable.assign(value)

    def _stored_fit(self) -> Fit:
        return self._fit(self.latent.sides()[1], self.latent.codes.numpy(), self.latent.strengths())

    def _fit(self, items: Side, codes: np.ndarray, strengths: Strengths) -> Fit:
        users = self.judges.users(items, strengths)
        arrays = (users.factors, items.factors, codes, strengths.for_users(items).precision())
        return Fit(self.part, self.traits, *map(np.asarray, arrays))

    def _verdict(self, fit: Fit, blend: Blend) -> Callable[[], None]:
        """Says, once training has ended, how the pilot did beside popularity."""
        part, timed = self.part, len(self.part.clock) > 0
        length = min(telling_length(part.held_out.shape[1]), _REPORTED_LENGTH)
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
