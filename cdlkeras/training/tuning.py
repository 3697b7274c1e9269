"""Self-tuning: b, λ_u, λ_v and the calibration, from a short fit without a slice of the likes."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from cdlkeras.als.solver import gram
from cdlkeras.als.sweeps import Strengths, Sweeper
from cdlkeras.data.clock import popularity
from cdlkeras.evaluation import baselines
from cdlkeras.system import progress
from cdlkeras.training import rules
from cdlkeras.training.blending import Fit, learned_blend
from cdlkeras.training.presets import Settings
from cdlkeras.training.rules import STEP, Choice
from cdlkeras.training.slices import Slice, take_slice
from cdlkeras.training.standing import Blend, Traits
from cdlkeras.training.workers import agree_with_chief

_PILOT_EPOCHS = 4
_MAX_STEPS = 5  # from the start, in either direction
_MAX_TRIALS = 12
_PRICE_OF_FIRMNESS = 0.03
_MIN_B, _MAX_B = 0.002, 0.5  # as shares of a
_MIN_LAMBDA_V = 0.3  # below it, items with few likes fade, which a slice shows too little of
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
        run, a, seed = self.run, self.run.model.settings.a, self.run.model.seed
        self.latent.put(chosen=choice)
        run.start_on(self.part.fitted)
        self._train(_PILOT_EPOCHS)
        items, codes = self._items_and_codes()
        priors, sweeper = codes + self.latent.lift(), run.sweeper.alone()
        fit = self._fit(items, codes, Strengths.of(a, *choice))
        blend = learned_blend(fit, seed) if calibrate else _PLAIN
        exam, solved = self.part.examination([_JUDGED_LENGTH]), {}

        @functools.lru_cache(2)
        def users_at(settings: Choice) -> tf.Tensor:
            return sweeper.users(items, Strengths.of(a, *settings))

        def trial(settings: Choice) -> np.ndarray:
            strengths = Strengths.of(a, *settings)
            # Always from the same V, or a later trial would win by being one sweep further on.
            everyone = users_at(settings._replace(lambda_v=choice.lambda_v))
            solved[settings] = sweeper.items(everyone, priors, strengths)
            lists = self._fit(solved[settings], codes, strengths).lists(blend, _JUDGED_LENGTH)
            bar.update()
            return exam.per_user(lambda part: lists[part])[f"ndcg@{_JUDGED_LENGTH}"]

        with progress("Tuning", None, " trials", shown=bool(run.verbose)) as bar:
            firm = rules.firm_lambda_u(self.part.fitted.likes) * a
            best = climb(trial, choice, free, a, firm) if free else choice
        if best != choice:
            strengths = Strengths.of(a, *best)
            self.latent.put(chosen=best, users=sweeper.users(solved[best], strengths))
            run.solve()
            self._train(1)
            fit = self._fit(*self._items_and_codes(), strengths)
        blend = learned_blend(fit, seed, blend) if calibrate else _PLAIN
        run.verdict = self._verdict(fit, blend)
        return best, blend

    def _items_and_codes(self) -> tuple[tf.Tensor, tf.Tensor]:
        items, codes = self.latent.items.value, self.latent.codes.value
        return tf.convert_to_tensor(items), tf.convert_to_tensor(codes)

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

    def _fit(self, items: tf.Tensor, codes: tf.Tensor, strengths: Strengths) -> Fit:
        precision = strengths.b * gram(items) + strengths.lambda_u * tf.eye(items.shape[1])
        arrays = (self.judges.users(items, strengths), items, codes, precision)
        return Fit(self.part, self.traits, *(np.asarray(tensor) for tensor in arrays))

    def _verdict(self, fit: Fit, blend: Blend) -> Callable[[], None]:
        """Says, once training has ended, how the pilot did beside popularity."""
        part, timed = self.part, len(self.part.clock) > 0
        length = int(np.clip(part.held_out.shape[1] // 10, 1, _REPORTED_LENGTH))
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
            if self.run.verbose and found["cdlkeras"][names[0]] < found[rival][names[0]]:
                warnings.warn(
                    f"On held-out likes, {rival} did better than the model. Check with `cdlkeras "
                    "inspect` that the right columns are read; more likes or more text would help.",
                    stacklevel=3,
                )

        return tell


def climb(
    trial: Callable[[Choice], np.ndarray], start: Choice, free: list[str], a: float, firm: float = 0
) -> Choice:
    """Coordinate ascent on a logarithmic grid, within a fixed number of trials.

    `trial` gives each judge's score. A step is taken only
    if its gain is more than its own standard error. The score is taken to have one peak
    along each axis, so the other direction is tried only where the first leads downhill.
    At the end, a λ_u below `firm` takes a step up if that costs little.
    """
    scores: dict[tuple[int, ...], np.ndarray] = {}

    def choice_at(steps: tuple[int, ...]) -> Choice:
        moved = zip(free, steps, strict=True)
        return start._replace(**{name: getattr(start, name) * STEP**n for name, n in moved})

    def slope(steps: tuple[int, ...], than: tuple[int, ...]) -> int:
        """1 uphill, 0 level, and -1 downhill or out of reach."""
        inside = max(map(abs, steps)) <= _MAX_STEPS
        inside &= "b" not in free or _MIN_B < choice_at(steps).b / a < _MAX_B
        inside &= "lambda_v" not in free or choice_at(steps).lambda_v / a > _MIN_LAMBDA_V
        if steps not in scores and inside and len(scores) < _MAX_TRIALS:
            scores[steps] = trial(choice_at(steps))
        if steps not in scores:
            return -1
        gains = scores[steps] - scores[than]
        return int(np.sign(gains.mean())) * bool(
            abs(gains.mean()) > gains.std() / len(gains) ** 0.5
        )

    best, previous = (0,) * len(free), None
    scores[best] = trial(start)
    while best != previous:
        previous = best
        for axis in range(len(free)):
            for direction in (1, -1):
                while True:
                    step = (*best[:axis], best[axis] + direction, *best[axis + 1 :])
                    if (found := slope(step, best)) < 1:
                        break
                    best = step
                if not found:
                    break
    if "lambda_u" in free and choice_at(best).lambda_u < firm:
        step = tuple(n + (name == "lambda_u") for name, n in zip(free, best, strict=True))
        firmer = scores[step] if step in scores else trial(choice_at(step))
        if firmer.mean() >= (1 - _PRICE_OF_FIRMNESS) * scores[best].mean():
            best = step
    return choice_at(best)
