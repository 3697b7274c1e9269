"""Finds out whether an export's unknown ids are known ones under other names.

An id has marks, such as its spelling, its likes and each of its orders. Some strangers share a mark
with a known id by chance, and how many is seen from how often the known ids share one with each
other. Ids count as renamed only if far more of them match than that.
"""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from os.path import commonprefix
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import items_of, starts_run, users_of
from cdlkeras.data.history.occasions import Occasions
from cdlkeras.data.ids import Ids
from cdlkeras.data.times import DAY, is_dated

_BY_LUCK = 1e-5  # the most that an honest export may risk, for each kind of mark
_LEAST_RENAMED = 5
_OF_THE_REST = 0.5  # of the strangers that chance leaves unmatched, so many must match too
_OF_ALL = 0.2  # and so many of all that could, since a shop does merge a few accounts
_LARGEST_SIZE = 8  # marks of more likes than this are equally unlikely to meet
_MOST_ORDERS = 200_000  # the latest of the export's are evidence enough

Renamed = list[tuple[str, str]]  # each known id, and what it has become


class _Mark(NamedTuple):
    """What one id is known by. The fewer likes that is made of, the likelier it is to be shared."""

    owner: str
    value: Hashable
    size: int = 0


def of_items(old: Dataset, new: Dataset) -> Iterator[tuple[str, Renamed]]:
    """Yield each sign that `new`'s items are `old`'s under other ids, with those ids."""
    signs: dict[str, Callable[[Dataset], list[_Mark]]] = {
        "spelled otherwise": lambda data: _spellings(data.item_ids),
        "with the same titles": lambda data: _marks(data.item_ids, data.content.titles),
        "with the same likes": lambda data: _histories(
            data.item_ids, data.likes.T, old.user_ids.find(data.user_ids)
        ),
    }
    return _beyond_chance(signs, old, new, old.item_ids, new.item_ids)


def of_users(old: Dataset, new: Dataset) -> Iterator[tuple[str, Renamed]]:
    """Do the same for the users."""
    signs: dict[str, Callable[[Dataset], list[_Mark]]] = {
        "spelled otherwise": lambda data: _spellings(data.user_ids),
        "with the same likes": lambda data: _histories(
            data.user_ids, data.likes, old.item_ids.find(data.item_ids)
        ),
    }
    if old.times is not None and new.times is not None:
        # Only the time that both cover can hold the same order twice.
        trained = old.times if old.live is None else old.times[~old.live]
        period = (
            np.fmin.reduce(new.times, initial=np.inf),
            np.fmax.reduce(trained, initial=-np.inf),
        )
        # An export may give its times less exactly.
        for sign, unit in (("at the same time", 1), ("on the same day", DAY)):
            signs[f"with the same likes {sign}"] = partial(_orders, old, *period, unit)
    for step, sign in ((1, "with another beginning"), (-1, "with another ending")):
        old_affix, new_affix = (_common_start(data.user_ids, step) for data in (old, new))
        # "shop-u7" may be "u7", and "7" may be too, but "guest7" is someone else.
        if old_affix != new_affix and (
            old_affix.endswith(new_affix) or new_affix.endswith(old_affix)
        ):
            signs[sign] = lambda data, step=step: _rests(data.user_ids, step)  # type: ignore[misc]
    # A merged guest's rows are their account's too, and are rightly still in the export.
    is_closed = np.isfinite(old.ledger.erasure_times(new.user_ids))
    new_users = Ids(new.user_ids.take(np.flatnonzero(~is_closed)), "user")
    return _beyond_chance(signs, old, new, old.user_ids, new_users)


def _beyond_chance(
    signs: dict[str, Callable[[Dataset], list[_Mark]]],
    old: Dataset,
    new: Dataset,
    old_ids: Ids,
    new_ids: Ids,
) -> Iterator[tuple[str, Renamed]]:
    known = set(old_ids)
    strangers = set(new_ids) - known
    absent = known - set(new_ids)
    if min(len(strangers), len(absent)) < _LEAST_RENAMED:
        return
    for sign, marks_of in signs.items():
        renamed = _renamed(marks_of(old), marks_of(new), absent, strangers)
        if renamed:
            yield sign, renamed


def _renamed(old: list[_Mark], new: list[_Mark], absent: set[str], strangers: set[str]) -> Renamed:
    """Match the strangers' marks with those of the absent. None, unless that is beyond chance."""
    from scipy.special import bdtrc  # slow to import

    # A mark counts once, however many have it: today's offer is no sign of anything.
    of_absent = {mark.value: mark for mark in old if mark.owner in absent}
    of_strangers = {mark.value: mark for mark in new if mark.owner in strangers}
    matches = of_absent.keys() & of_strangers.keys()
    if len(matches) < _LEAST_RENAMED:
        return []

    owners = Counter(mark.value for mark in old)
    sizes = np.array([mark.size for mark in old])
    is_shared = np.array([owners[mark.value] > 1 for mark in old])
    bins = _LARGEST_SIZE + 1
    chances = (np.bincount(sizes, is_shared, bins) + 1) / (np.bincount(sizes, minlength=bins) + 2)
    chance = chances[[mark.size for mark in of_strangers.values()]].mean()

    room = min(len(of_absent), len(of_strangers))
    all_marks = min(len(owners), len({mark.value for mark in new}))
    least = max(room * (chance + _OF_THE_REST * (1 - chance)), _OF_ALL * all_marks)
    if len(matches) < least or bdtrc(len(matches) - 1, len(of_strangers), chance) > _BY_LUCK:
        return []
    return sorted((of_absent[value].owner, of_strangers[value].owner) for value in matches)


def _marks(ids: Ids, values: Sequence[str]) -> list[_Mark]:
    return [_Mark(one, value) for one, value in zip(ids, values, strict=True) if value]


def _spellings(ids: Ids) -> list[_Mark]:
    """Take from each id its case, its punctuation and the zeros before a number."""
    without_zeros = (re.sub(r"(?<!\d)0+(?=\d)", "", one.casefold()) for one in ids)
    return _marks(ids, [re.sub(r"[\W_]+", "", one) for one in without_zeros])


def _common_start(ids: Ids, step: int) -> str:
    return commonprefix([one[::step] for one in ids]).rstrip("0123456789")  # noqa: RUF071


def _rests(ids: Ids, step: int) -> list[_Mark]:
    """Take from the ids the beginning that all have; or with a `step` of -1, the ending."""
    length = len(_common_start(ids, step))
    return _marks(ids, [one[::step][length:] for one in ids])


def _hashes(rows: np.ndarray) -> np.ndarray:
    """Give each row a random number, so that a sum stands for a set. The row -1 gets 0."""
    numbers = np.random.default_rng(0).integers(1, 1 << 40, rows.max(initial=0) + 1)
    return np.append(numbers, 0)[rows]


def _histories(ids: Ids, likes: sp.sparray, partner_rows: np.ndarray) -> list[_Mark]:
    """Mark each id by the set of its partners that the model knows."""
    is_like = likes.astype(bool).astype(np.int64)
    sums = is_like @ _hashes(partner_rows)
    sizes = np.minimum(is_like @ (partner_rows >= 0).astype(np.int64), _LARGEST_SIZE)
    return [mark for mark in map(_Mark, ids, sums.tolist(), sizes.tolist()) if mark.size]


def _orders(old: Dataset, start: float, end: float, unit: float, data: Dataset) -> list[_Mark]:
    """Mark each user by each of their orders in a period: its second or day, and its items."""
    likes = Occasions.in_data(data)
    items = old.item_ids.find(data.item_ids)[items_of(likes.keys)]
    is_usable = is_dated(likes.times) & (likes.times >= start) & (likes.times <= end)
    kept = np.flatnonzero(is_usable & (items >= 0) & ~likes.live)
    users, moments = users_of(likes.keys)[kept], likes.times[kept] // unit
    order = np.lexsort((users, moments))
    starts = np.flatnonzero(starts_run(moments[order], users[order]))[-_MOST_ORDERS:]
    sums = np.add.reduceat(_hashes(items[kept][order]), starts)
    sizes = np.minimum(np.diff(starts, append=len(order)), _LARGEST_SIZE)
    values = zip(moments[order][starts].tolist(), sums.tolist(), strict=True)
    return list(map(_Mark, data.user_ids.take(users[order][starts]), values, sizes.tolist()))
