"""Settings from the data's shape: where self-tuning starts, and what holds when it cannot run."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.dataset import Dataset
from cdlkeras.scoring.term import Weights
from cdlkeras.scoring.terms import PRIOR
from cdlkeras.training.presets import Settings, preset_named
from cdlkeras.training.trainable import Trainable

STEP = 10**0.5  # between the values that self-tuning tries
_MANY_LIKES, _MANY_FACTORS = 20_000, 256
_LONG_HISTORY = 30  # of the user behind an average like
_WORDS_TO_MATCH_POPULARITY = 13
# With the trial fit that makes 8 epochs. 5 are 1% worse where text matters, and 16 gain on large
# sets only.
_EPOCHS_AFTER_TRIAL_FIT = 4
# On retail, 768 factors are 0.4% better than 512, for half as much time again.
_MOST_FACTORS, _MOST_CHEAP_FACTORS = 512, 384
_FACTORS_A_LIKE = 16
_MOST_WORK = 1.5e11  # likes x K², which a sweep's time follows
_CHEAP_WORK = 3e7  # (likes + words) x K, which costs a few seconds


class Choice(NamedTuple):
    b: float
    lambda_u: float
    lambda_v: float


def likes_a_user(likes: sp.csr_array) -> float:
    return float(likes.nnz / np.count_nonzero(np.diff(likes.indptr)))


def factors_for(data: Dataset, least: int) -> int:
    """More where both users and items have many likes, or where they cost little time."""
    likes = data.likes
    users = np.count_nonzero(np.diff(likes.indptr))
    items = np.count_nonzero(np.bincount(likes.indices))
    wanted = _FACTORS_A_LIKE * likes.nnz / max(users, items)
    cheap = min(_CHEAP_WORK / (likes.nnz + data.content.bag.nnz), _MOST_CHEAP_FACTORS)
    room = min(math.sqrt(_MOST_WORK / likes.nnz), min(users, items) / 4, _MOST_FACTORS)
    count = 64 * round(min(max(wanted, cheap), room) / 64)
    return max(count, least)


def epochs_for(model: Trainable, data: Dataset) -> int:
    """The preset's number; or fewer, where the trial fit is about to do part of the work."""
    preset = preset_named(model.preset)
    further_likes = data.likes.nnz - np.count_nonzero(np.diff(data.likes.indptr))
    tried = model.settings.calibrate and further_likes >= _MANY_LIKES
    # Sigmoid layers, and those that read words in order, start much further from their end.
    slow = preset.sigmoid or getattr(model.encoder, "sigmoid", False)
    if tried and not (slow or model.reads == "tokens" or model.latent.epochs_done()):
        return _EPOCHS_AFTER_TRIAL_FIT
    return preset.epochs


def starting_choice(
    settings: Settings, likes: sp.csr_array, will_tune: bool, sigmoid: bool
) -> Choice:
    """Where self-tuning starts; or, with nothing to tune on, a choice that leans on the text."""
    # The pairs without a like should weigh several times as much as the likes. And below the
    # second bound, scoring every pair as a like fits best, and the factors collapse into one.
    pairs = math.prod(likes.shape)
    balanced = STEP ** round(math.log(8 * likes.nnz / pairs, STEP))
    safe = STEP ** math.ceil(math.log(5 / math.sqrt(pairs), STEP))
    light_users = np.square(np.diff(likes.indptr), dtype=float).sum() < _LONG_HISTORY * likes.nnz
    b = min(max(balanced, safe, 0.01 / STEP if will_tune and light_users else 0.01), 0.1)
    if not will_tune:
        rule = Choice(b, 10.0, 10.0) if likes_a_user(likes) < 2 else Choice(b, STEP, STEP)
    elif likes.nnz < _MANY_LIKES or b < 0.005:
        # Strong lambdas would shrink the factors to zero, and one sweep could not regrow them.
        rule = Choice(b, STEP, 1.0)
    elif b < 0.02 and settings.factors > _MANY_FACTORS:
        rule = Choice(0.02, 15.0, 1.0)  # a wide model on sparse likes needs a firmer hold
    else:
        rule = Choice(b, 10.0, 2.0 if b > 0.05 else 1.0)
    if sigmoid:
        # The fewer the likes, the more V has to keep to the autoencoder's codes.
        steps = round(math.log(100 / likes_a_user(likes) ** 3.5, STEP))
        rule = rule._replace(
            lambda_u=10.0 if b < 0.05 else rule.lambda_u, lambda_v=STEP ** max(steps, -1)
        )
    scaled = Choice(*(settings.a * value for value in rule))
    given = {name: getattr(settings, name) for name in Choice._fields}
    return scaled._replace(**{name: value for name, value in given.items() if value is not None})


def firm_lambda_u(likes: sp.csr_array) -> float:
    """Below this, items without likes do badly in long lists, which validation does not show."""
    return 9.0 if likes.nnz >= _MANY_LIKES else 0.0


def spread_of_popularity(likes: sp.csr_array) -> float:
    """The coefficient of variation of the items' chances of a like, beyond what luck explains."""
    counts = np.bincount(likes.indices).astype(np.float64)
    meetings = counts @ (counts - 1) / 2
    same_item = 2 * (meetings - 2 * meetings**0.5) / max(likes.nnz * (likes.nnz - 1), 1)
    return float(np.sqrt(max(likes.shape[1] * same_item - 1, 0)))


def unlearned_weights(likes: sp.csr_array, features_an_item: float, timed: bool) -> Weights:
    """With no validation, popularity counts as far as it is real and the content says little."""
    most = (_WORDS_TO_MATCH_POPULARITY / max(features_an_item, 6)) ** 3
    weight = min(5 * spread_of_popularity(likes) / likes_a_user(likes), most)
    shared = {"likes": weight / 2, "trend_4": weight / 2} if timed else {"likes": weight}
    return PRIOR | {"code": 0.0, "contrast": 0.0} | shared
