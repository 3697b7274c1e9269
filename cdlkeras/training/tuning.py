"""Self-tuning: b, λ_u and λ_v from a slice of the training likes, with the network held still."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import keras
import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from cdlkeras.als.sweeps import Strengths, Sweeper
from cdlkeras.data import splits
from cdlkeras.evaluation.examination import Examination
from cdlkeras.evaluation.ranking import top_k
from cdlkeras.training.presets import Settings
from cdlkeras.training.workers import agree_with_chief

_HELD_OUT = 0.2
_MIN_HELD_OUT = 50  # below this, a choice would be noise
_MAX_PAIRS = 400_000
_MAX_JUDGES = 3000
_MAX_SCORES = 200_000_000
_STEP = 10**0.5
_MAX_STEPS = 5  # from the start, in either direction
_MAX_TRIALS = 16
_MIN_GAIN = 1.015  # for a step with a cost that the slice does not show
_SHRINKING_DIRECTION = {"lambda_u": 1, "lambda_v": 1, "b": -1}
_WEAK_LAMBDA_V = 0.3  # as a share of a
_MIN_B = 0.002  # as a share of a
_MAX_FIRST_B = 0.1
_SAFE_B_TIMES_SIZE = 5
_CUTOFFS = (20, 100, 300)


class Choice(NamedTuple):
    b: float
    lambda_u: float
    lambda_v: float


class Slice(NamedTuple):
    """Likes to fit on, and likes to judge by. Both have the whole data set's shape."""

    fitted: sp.csr_array
    held_out: sp.csr_array


def free_names(settings: Settings) -> list[str]:
    """In the order of the search. Moved first, b would stand in for λ_u and strand the climb."""
    return [name for name in ("lambda_u", "lambda_v", "b") if getattr(settings, name) is None]


def starting_choice(settings: Settings, likes: sp.csr_array, will_tune: bool) -> Choice:
    """Where tuning starts; or, with nothing to tune on, a rule that leans on the text.

    Tuning starts weak: strong settings shrink factors to zero, and one sweep cannot regrow them.
    """
    likes_a_user = likes.nnz / np.count_nonzero(np.diff(likes.indptr))
    rule = Choice(0.01, 10.0, 10.0) if likes_a_user < 2 else Choice(0.01, _STEP, _STEP)
    rule = Choice(0.01 / _STEP, _STEP, 1.0) if will_tune else rule
    rule = rule._replace(b=max(rule.b, _least_safe_b(likes)))
    scaled = Choice(*(settings.a * value for value in rule))
    given = {name: getattr(settings, name) for name in Choice._fields}
    return scaled._replace(**{name: value for name, value in given.items() if value is not None})


def _least_safe_b(likes: sp.csr_array) -> float:
    """Below this b, scoring every pair as a like fits best, and the factors collapse into one.

    Telling pairs apart gains about b x users x items, and costs about the root of users x items.
    """
    least = _SAFE_B_TIMES_SIZE / math.sqrt(math.prod(likes.shape))
    return min(_STEP ** math.ceil(math.log(least, _STEP)), _MAX_FIRST_B)


def take_slice(likes: sp.csr_array, seed: int) -> Slice | None:
    """Hold out a fifth of some users' likes. None if too few users have a second like."""
    rng = np.random.default_rng([seed, 1])
    users, items = likes.shape
    if likes.nnz > _MAX_PAIRS:
        sampled = rng.random(users) < _MAX_PAIRS / likes.nnz
        likes = splits.keep_pairs(likes, np.repeat(sampled, np.diff(likes.indptr)))
    held = splits.fraction_of_each_user(likes, _HELD_OUT, rng)
    rows = splits.pair_rows(likes)
    judges = rng.permutation(np.unique(rows[held]))
    held &= np.isin(rows, judges[: np.clip(_MAX_SCORES // items, 300, _MAX_JUDGES)])
    if held.sum() < _MIN_HELD_OUT:
        return None
    return Slice(splits.keep_pairs(likes, ~held), splits.keep_pairs(likes, held))


def judge(
    part: Slice, sweeper: Sweeper, items: tf.Tensor, priors: tf.Tensor, a: float
) -> Callable[[Choice], float]:
    """A function that scores a choice: mean recall over short and long lists, after a sweep."""
    shrink = min(items.shape[0] / 3000, 1)
    cutoffs = sorted({int(np.ceil(cutoff * shrink)) for cutoff in _CUTOFFS})

    rows = np.flatnonzero(lengths := np.diff(part.held_out.indptr))
    exam = Examination(rows, part.held_out[rows], lengths[rows], len(rows), lengths.sum(), cutoffs)

    def score(choice: Choice) -> float:
        strengths = Strengths.of(a, *choice)
        users, solved = sweeper.sweep(sweeper.users(items, strengths), priors, strengths)
        own, seen = users.numpy()[rows], part.fitted[rows]
        found = exam.means(
            exam.per_user(lambda p: top_k(own[p], solved.numpy(), cutoffs[-1], seen[p])[0])
        )
        return float(np.mean([found[f"recall@{cutoff}"] for cutoff in cutoffs]))

    return score


def climb(score: Callable[[Choice], float], start: Choice, free: list[str], a: float) -> Choice:
    """Coordinate ascent on a logarithmic grid, within a fixed number of trials."""
    scores: dict[tuple[int, ...], float] = {}

    def choice_at(steps: tuple[int, ...]) -> Choice:
        moved = zip(free, steps, strict=True)
        return start._replace(**{name: getattr(start, name) * _STEP**n for name, n in moved})

    def score_at(steps: tuple[int, ...]) -> float:
        inside = max(map(abs, steps)) <= _MAX_STEPS
        inside &= "b" not in free or _MIN_B < choice_at(steps).b / a < 0.5
        if steps not in scores and inside and len(scores) < _MAX_TRIALS:
            scores[steps] = score(choice_at(steps))
        return scores.get(steps, -np.inf)

    def ascend(steps: tuple[int, ...], axis: int, direction: int) -> tuple[int, ...]:
        while True:
            neighbour = (*steps[:axis], steps[axis] + direction, *steps[axis + 1 :])
            gain = _gain_needed(free[axis], direction, choice_at(neighbour), a)
            if not gain * score_at(steps) < score_at(neighbour):
                return steps
            steps = neighbour

    best, previous = (0,) * len(free), None
    while best != previous:
        previous = best
        for axis, direction in itertools.product(range(len(free)), (1, -1)):
            best = ascend(best, axis, direction)
    return choice_at(best)


def _gain_needed(name: str, direction: int, reached: Choice, a: float) -> float:
    # A slight gain from shrinking the factors more does not carry over to a whole run.
    shrinks = direction == _SHRINKING_DIRECTION[name]
    # Under a weak λ_v new items fade from the lists, and the slice holds too few to show it.
    fades = name == "lambda_v" and reached.lambda_v / a < _WEAK_LAMBDA_V
    return _MIN_GAIN if shrinks or fades else 1


def choose_settings(run: Any) -> None:
    model, settings, likes = run.model, run.model.settings, run.data.likes
    free = free_names(settings)
    part = take_slice(likes, model.seed) if free else None
    choice = starting_choice(settings, likes, will_tune=part is not None)
    how = "Too few users have a second like to tune on. By rule,"
    if part:
        run.say(f"Choosing {', '.join(free)} on {part.held_out.nnz:,} held-out likes")
        choice, how = _tune(run, part, choice, free), "Chose"
    if free:
        run.say(f"{how} " + ", ".join(f"{x}={getattr(choice, x):.3g}" for x in free))
    model.latent.put(chosen=choice)
    agree_with_chief(model.distribute_strategy, [model.latent.chosen])


def _tune(run: Any, part: Slice, start: Choice, free: list[str]) -> Choice:
    """Train briefly without the held-out likes, since untrained codes would earn no trust."""
    model, latent, a = run.model, run.model.latent, run.model.settings.a
    latent.put(chosen=start)
    run.start_on(replace(run.data, likes=part.fitted))
    # The network keeps its head start. The optimizer and its schedule start again.
    untouched = [*model.optimizer.variables, latent.progress]
    before = [variable.numpy() for variable in untouched]
    sweeps = keras.callbacks.LambdaCallback(
        on_epoch_begin=lambda *_: run.reseed(), on_epoch_end=lambda *_: run.solve(epochs=1)
    )
    try:
        run.loop(3, [sweeps])
    finally:
        for variable, value in zip(untouched, before, strict=True):
            variable.assign(value)
    items, priors = tf.convert_to_tensor(latent.items.value), latent.codes + latent.lift()
    return climb(judge(part, run.sweeper.alone(), items, priors, a), start, free, a)
