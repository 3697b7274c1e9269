"""From facts to how each pair stands. Neither their order nor a repeat makes a difference."""

import numpy as np

from cdlkeras.data.facts import Facts, Kind, LastTimes, places_of
from cdlkeras.data.history.pairs import Entries
from cdlkeras.data.times import UNDATED, UNKNOWN, is_dated

_BETWEEN_PLACES = 1e-6  # seconds, between ordered rows that all arrive at once


def exported(entries: Entries, last: np.ndarray, add: bool = False) -> Facts:
    """A table's merged pairs as facts: one for a like's first row, and one for a pair's last."""
    keys, weights, first, live = entries
    first, liked = np.fmax(first, UNKNOWN), weights > 0
    kinds = np.where(liked, Kind.MORE if add else Kind.TOTAL, Kind.DISLIKE)
    lasts = Facts.of(keys, np.fmax(first, last), kinds, weights, True, live)
    if not (again := liked & (last > first)).any():
        return lasts
    kind, weights = (Kind.LIKE, np.minimum(weights, 1)) if add else (Kind.TOTAL, weights)
    return Facts.joined(Facts.of(keys, first, kind, weights, True, live).take(again), lasts)


def all_facts(entries: Entries, known: Facts, last_times: LastTimes) -> Facts:
    """The `known` ones, and those that the other entries stand for."""
    plain = entries.take(places_of(known.keys, entries.keys) < 0)
    return Facts.joined(known, exported(plain, last_times.of(plain.keys)))


def with_facts(
    entries: Entries, known: Facts, last_times: LastTimes, new: Facts, now: float = -np.inf
) -> tuple[Entries, Facts]:
    """Sorted entries and their `known` facts, after some `new` ones.

    Exported rows that have no time come no earlier than `now`.
    """
    touched = np.unique(new.keys)
    met, redone = (places_of(touched, own.keys) >= 0 for own in (entries, known))
    old = known.take(redone)
    old = all_facts(entries.take(met), old, last_times) if met.any() else old
    facts = _distinct(Facts.joined(old, _placed(new, old, now)))
    entries, known = entries.take(~met).plus(folded(facts)), known.take(~redone)
    facts = Facts.joined(known, facts)
    return entries, facts.take(np.argsort(facts.keys, kind="stable"))


def _placed(new: Facts, old: Facts, now: float) -> Facts:
    """A row with no time is news only if the last export said otherwise. It is then the latest."""
    if not (undated := new.exported & ~is_dated(new.times)).any():
        return new
    old = old.take(np.lexsort((old.kinds, old.times, old.keys)))
    said = old.take(old.exported)
    kinds, weights = (
        np.append(column, -1)[places_of(said.keys, new.keys)]
        for column in (said.kinds, said.weights)
    )
    repeated = (kinds == new.kinds) & (weights == new.weights) & (kinds != Kind.MORE)
    latest = np.append(old.times, -np.inf)[places_of(old.keys, new.keys)]
    own = np.maximum(new.times, now + _BETWEEN_PLACES * (new.times - UNDATED).clip(0))
    times = np.where(undated, np.maximum(own, np.nextafter(latest, np.inf)), new.times)
    return new._replace(times=times).take(~(undated & repeated))


def _starts(*columns: np.ndarray) -> np.ndarray:
    """Which entries differ from the one before."""
    first = np.ones(len(columns[0]), bool)
    first[1:] = np.logical_or.reduce([own[1:] != own[:-1] for own in columns])
    return first


def _distinct(facts: Facts) -> Facts:
    """Sorted, and each once. An export that speaks of the same moment again corrects itself."""
    states = facts.exported & (facts.kinds >= Kind.TOTAL)
    sameness = (
        np.where(facts.exported, -1, facts.weights),
        np.where(states, Kind.TOTAL, facts.kinds),
        facts.times,
        facts.keys,
    )
    order = np.lexsort(sameness)
    starts = np.flatnonzero(_starts(*(own[order] for own in sameness)))
    live = np.logical_and.reduceat(facts.live[order], starts)
    facts = facts.take(np.maximum.reduceat(order, starts))._replace(live=live)
    return facts.take(np.lexsort((facts.weights, facts.kinds, facts.times, facts.keys)))


def folded(facts: Facts) -> Entries:
    """How each pair of some sorted facts stands. One that was taken back has no entry."""
    first, places = _starts(facts.keys), np.arange(len(facts.keys))
    starts, pairs = np.flatnonzero(first), np.cumsum(first) - 1

    def over(how: np.ufunc, values: np.ndarray, mask: np.ndarray, otherwise: float) -> np.ndarray:
        return how.reduceat(np.where(mask, values, otherwise), starts)

    # A like lasts from the first that came after any dislike or undo.
    standing = places > over(np.maximum, places, facts.kinds >= Kind.UNDO, -1)[pairs]
    since = over(np.minimum, facts.times, standing & (facts.times > 1.5 * UNDATED), np.inf)
    total = over(np.maximum, places, facts.kinds == Kind.TOTAL, -1)[pairs]
    counted = standing & (places >= total)
    more = counted & (facts.kinds == Kind.MORE)
    weights = over(np.maximum, facts.weights, counted & ~more, 0)
    if more.any():
        # A table's counts include the likes that were told singly, and any count of their moment.
        moments = np.cumsum(_starts(facts.keys, facts.times)) - 1
        tabled = more & facts.exported
        singly = more & (np.bincount(moments, tabled)[moments] == 0)
        logs = _log_count(facts.weights)
        count = over(np.logaddexp, logs, tabled | (counted & (places == total)), -np.inf)
        count = np.maximum(count, _log_count(weights))
        count = np.logaddexp(count, over(np.logaddexp, logs, singly, -np.inf))
        summed = np.where(count > 0, 1 + count, np.exp(np.minimum(count, 0)))
        weights = np.where(np.logical_or.reduceat(more, starts), summed, weights)

    last, liked = np.maximum.reduceat(places, starts), weights > 0
    times = np.where(liked, since, facts.times[last])
    times[(times == np.inf) | (times < 1.5 * UNDATED)] = np.nan
    live = liked & np.logical_and.reduceat(facts.live | ~standing, starts)
    entries = Entries(facts.keys[starts], weights.astype(np.float32), times, live)
    return entries.take(facts.kinds[last] != Kind.UNDO)


def _log_count(weights: np.ndarray) -> np.ndarray:
    """A count n above 1 weighs 1 + ln n."""
    with np.errstate(divide="ignore"):
        return np.where(weights > 1, weights - 1.0, np.log(weights, dtype=float))
