"""Settings from the data's shape: where self-tuning starts, and what holds when it cannot run."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.dataset import Dataset
from cdlkeras.ranking.scoring import PRIOR
from cdlkeras.training.presets import Preset, Settings
from cdlkeras.vectors.item_features import Weights

STEP = 10**0.5  # between the values that self-tuning tries
TRIAL_EPOCHS = 4
LEAST_FACTORS_TO_CALIBRATE = 4  # the bias takes one
_MANY_LIKES = 20_000
_MANY_FACTORS = 256
_LONG_HISTORY = 30  # of the user behind an average like
_WORDS_TO_MATCH_POPULARITY = 13
# With the trial fit that makes 8 epochs. 5 are 1% worse where text matters, and 16 gain on large
# sets only.
_EPOCHS_AFTER_TRIAL_FIT = 4
_MOST_FACTORS = 512  # on retail, 768 are 0.4% better, for half as much time again
_MOST_CHEAP_FACTORS = 384
_FACTORS_A_LIKE = 16
_MOST_WORK = 1.5e11  # likes x K², which a sweep's time follows
_CHEAP_WORK = 3e7  # (likes + words) x K, which costs a few seconds


class Choice(NamedTuple):
    """The settings that self-tuning chooses."""

    b: float
    lambda_u: float
    lambda_v: float


def free_names(settings: Settings) -> list[str]:
    """List those that were not given, in the order of the search.

    Moved first, b would stand in for λ_u and strand it.
    """
    return [name for name in ("lambda_u", "lambda_v", "b") if getattr(settings, name) is None]


def _active_users(likes: sp.csr_array) -> int:
    return int(np.count_nonzero(np.diff(likes.indptr)))


def likes_a_user(likes: sp.csr_array) -> float:
    """Return the mean number of likes of the users who have any."""
    return float(likes.nnz / _active_users(likes))


def factors_for(data: Dataset, least: int) -> int:
    """Choose K: more where both users and items have many likes, or where it costs little time."""
    likes = data.likes
    users = _active_users(likes)
    items = int(np.count_nonzero(np.bincount(likes.indices)))
    useful = _FACTORS_A_LIKE * likes.nnz / max(users, items)
    cheap = min(_CHEAP_WORK / (likes.nnz + data.content.bag.nnz), _MOST_CHEAP_FACTORS)
    affordable = min(math.sqrt(_MOST_WORK / likes.nnz), min(users, items) / 4, _MOST_FACTORS)
    wanted = min(max(useful, cheap), affordable)
    return max(64 * round(wanted / 64), least)


def first_epochs(
    preset: Preset, settings: Settings, data: Dataset, starts_far: bool, undoes_trial: bool
) -> int:
    """Choose the epochs of a first fit, of whose work the trial fit may do a part.

    Args:
        preset: Has the usual number.
        settings: Tell whether there is a trial fit.
        data: What will be trained on.
        starts_far: Whether the network needs the usual number even after a trial fit.
        undoes_trial: Whether the network goes back to its start after the trial fit.
    """
    likes_beyond_first = data.likes.nnz - _active_users(data.likes)
    trial_teaches_much = settings.calibrate and likes_beyond_first >= _MANY_LIKES
    epochs = _EPOCHS_AFTER_TRIAL_FIT if trial_teaches_much and not starts_far else preset.epochs
    has_trial = settings.calibrate or (free_names(settings) and not preset.sigmoid)
    return epochs + TRIAL_EPOCHS if undoes_trial and has_trial else epochs


def starting_choice(
    likes: sp.csr_array,
    factors: int,
    a: float,
    given: Mapping[str, float | None],
    will_tune: bool = False,
    sigmoid: bool = False,
) -> Choice:
    """Choose where self-tuning starts; or, with nothing to tune on, what leans on the text."""
    b = _starting_b(likes, will_tune)
    if not will_tune:
        strength = 10.0 if likes_a_user(likes) < 2 else STEP
        rule = Choice(b, strength, strength)
    elif likes.nnz < _MANY_LIKES or b < 0.005:
        # Strong lambdas would shrink the factors to zero, and one sweep could not regrow them.
        rule = Choice(b, STEP, 1.0)
    elif b < 0.02 and factors > _MANY_FACTORS:
        rule = Choice(0.02, 15.0, 1.0)  # a wide model on sparse likes needs a firmer hold
    else:
        rule = Choice(b, 10.0, 2.0 if b > 0.05 else 1.0)

    if sigmoid:
        # The fewer the likes, the more V has to keep to the autoencoder's codes.
        steps = round(math.log(100 / likes_a_user(likes) ** 3.5, STEP))
        lambda_u = 10.0 if b < 0.05 else rule.lambda_u
        rule = Choice(rule.b, lambda_u, lambda_v=STEP ** max(steps, -1))

    scaled = Choice(*(a * value for value in rule))
    return scaled._replace(**{name: value for name, value in given.items() if value is not None})


def _starting_b(likes: sp.csr_array, will_tune: bool) -> float:
    pairs = math.prod(likes.shape)
    # The pairs without a like should weigh several times as much as the likes.
    balanced = STEP ** round(math.log(8 * likes.nnz / pairs, STEP))
    # Below this, scoring every pair as a like fits best, and the factors collapse into one.
    safe = STEP ** math.ceil(math.log(5 / math.sqrt(pairs), STEP))
    squared_lengths = np.square(np.diff(likes.indptr), dtype=float)
    has_light_users = squared_lengths.sum() < _LONG_HISTORY * likes.nnz
    least = 0.01 / STEP if will_tune and has_light_users else 0.01
    return float(min(max(balanced, safe, least), 0.1))


def firm_lambda_u(likes: sp.csr_array) -> float:
    """Return the λ_u below which unliked items do badly in long lists, unseen by validation."""
    return 9.0 if likes.nnz >= _MANY_LIKES else 0.0


def spread_of_popularity(likes: sp.csr_array) -> float:
    """Estimate the coefficient of variation of the items' chances of a like, beyond luck."""
    counts = np.bincount(likes.indices).astype(np.float64)
    meetings = counts @ (counts - 1) / 2  # pairs of likes of one item
    sure_meetings = meetings - 2 * meetings**0.5  # less two standard errors
    chance_of_same_item = 2 * sure_meetings / max(likes.nnz * (likes.nnz - 1), 1)
    return float(np.sqrt(max(likes.shape[1] * chance_of_same_item - 1, 0)))


def unlearned_weights(likes: sp.csr_array, features_an_item: float, timed: bool) -> Weights:
    """Weigh the score with no validation: by popularity, where it is real and content is thin."""
    most = (_WORDS_TO_MATCH_POPULARITY / max(features_an_item, 6)) ** 3
    weight = min(5 * spread_of_popularity(likes) / likes_a_user(likes), most)
    popularity = {"likes": weight / 2, "trend_4": weight / 2} if timed else {"likes": weight}
    return PRIOR | {"code": 0.0, "contrast": 0.0} | popularity
