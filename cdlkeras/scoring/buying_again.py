"""What an item scores with a user who has had it before: how often, how lately, and what it is."""

from typing import NamedTuple

import numpy as np

from cdlkeras.data.clock import decayed, places
from cdlkeras.data.facts import items_of, users_of
from cdlkeras.data.history.occasions import Occasions
from cdlkeras.scoring.term import Weight

NAME = "buying again"

_HALF_LIVES = (0.02, 0.1, 0.4)  # as shares of the log
_BUYERS_OF_PRIOR = 10  # with which an item starts, who come back as often as any item's do

# The priors hold where too few users come back to learn from.
WEIGHTS = {
    "again": Weight(),
    "again_taste": Weight(bounds=(-1, 1)),
    "again_item": Weight(1.0, bounds=(0, 30)),
    "again_popular": Weight(),
    "again_user": Weight(),
    "again_count": Weight(1.0),
    "again_share": Weight(),
    "again_last_order": Weight(),
    "again_early": Weight(),
    **{f"again_lately_{number}": Weight(0.5) for number in range(1, len(_HALF_LIVES) + 1)},
}
SAVED: dict[str, type] = {"again_rates": np.float32}


class Bought(NamedTuple):
    """Some users' liked items: their keys, how many times each was bought, and their features."""

    keys: np.ndarray
    counts: np.ndarray
    features: np.ndarray  # [len(WEIGHTS), pairs]


def rates_of(occasions: Occasions, items: int, full_strength: float) -> np.ndarray:
    """Compute how much more often than usual each item is bought again, as a logarithm.

    It is high for milk and low for a sofa. Empty if nothing is ever bought again.
    """
    bought = occasions.take(occasions.strengths >= full_strength)
    is_first = bought.is_first()
    if is_first.all():
        return np.zeros(0)
    buyers = np.bincount(items_of(bought.keys[is_first]), minlength=items)
    repeats = np.bincount(items_of(bought.keys[~is_first]), minlength=items)
    usual = repeats.sum() / buyers.sum()
    return np.log((repeats / usual + _BUYERS_OF_PRIOR) / (buyers + _BUYERS_OF_PRIOR))


def features_of(
    occasions: Occasions,
    tastes: np.ndarray,
    rates: np.ndarray,
    popularity: np.ndarray,
    clock: np.ndarray,
    full_strength: float,
) -> Bought:
    """Describe each pair, in the order of `WEIGHTS`.

    Args:
        occasions: All of some users'.
        tastes: Each pair's score without this term, which flatters an item that the user has.
        rates: As from `rates_of`. An item that is not in it has the usual one.
        popularity: Each item's recent likes. One that nobody buys now is not bought again either.
        clock: That of the training log, or none.
        full_strength: The weight of a purchase. A lighter event counts for less.
    """
    is_first = occasions.is_first()
    starts = np.flatnonzero(is_first)
    keys = occasions.keys[starts]
    owners = users_of(keys)
    items = items_of(keys)
    strengths = np.minimum(occasions.strengths / full_strength, 1)
    counts = np.add.reduceat(strengths, starts)

    orders = occasions.order_numbers()
    user_starts = np.flatnonzero(np.diff(users_of(occasions.keys), prepend=-1))
    user_of_pair = np.searchsorted(user_starts, starts, side="right") - 1
    last_orders = np.maximum.reduceat(orders, user_starts)[user_of_pair]
    order_counts = 1 + last_orders - np.minimum.reduceat(orders, user_starts)[user_of_pair]
    orders_since = last_orders - np.maximum.reduceat(orders, starts)
    repeats_of_user = np.bincount(owners, (counts - 1).clip(0)) + 1
    user_rates = np.log(repeats_of_user / (np.bincount(owners) + _BUYERS_OF_PRIOR))[owners]

    features = [
        np.ones(len(keys)),
        tastes,
        np.append(rates, 0)[np.minimum(items, len(rates))],
        np.log1p(popularity[items].clip(0)),
        user_rates,
        np.log(counts),
        np.log(counts / order_counts),
        1 / (1 + orders_since),
    ]
    if len(clock):
        features += _of_times(occasions, places(clock, occasions.times), strengths, starts)
    padding = np.zeros((len(WEIGHTS) - len(features), len(keys)))
    return Bought(keys, counts, np.vstack([*features, padding], dtype=np.float32))


def _of_times(
    occasions: Occasions, moments: np.ndarray, strengths: np.ndarray, starts: np.ndarray
) -> list[np.ndarray]:
    """Compute how far each pair's usual wait has yet to run, and its faded counts."""
    users = users_of(occasions.keys)
    # Now is the end of the log, or the user's own latest like if that is later.
    nows = np.ones(users[-1] + 1)
    np.maximum.at(nows, users, moments)
    ages = nows[users] - moments

    since_last = np.minimum.reduceat(ages, starts)
    waits = np.diff(starts, append=len(ages)) - 1
    usual_wait = (np.maximum.reduceat(ages, starts) - since_last) / np.maximum(waits, 1)
    early = (1 - since_last / np.maximum(usual_wait, 1e-9)).clip(0) * (waits > 0)
    faded = (np.add.reduceat(strengths * decayed(ages, life), starts) for life in _HALF_LIVES)
    return [early, *map(np.log1p, faded)]
