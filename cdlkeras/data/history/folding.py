"""From facts to how each pair stands. Neither their order nor a repeat makes a difference.

docs/history.md gives the rules. Facts are sorted by pair, then by time, and then by `Kind`.
"""

import numpy as np

from cdlkeras.data.facts import Entries, Facts, Kind, LastTimes, places_of
from cdlkeras.data.times import UNDATED, UNKNOWN, is_dated

_BETWEEN_PLACES = 1e-6  # seconds, between ordered rows that all arrive at once
_UNKNOWN_BELOW = 1.5 * UNDATED  # between a place in an order, and no time at all


def exported(entries: Entries, last_times: np.ndarray, add_counts: bool = False) -> Facts:
    """State a table's merged pairs as facts: one for a like's first row, one for a pair's last."""
    keys, weights, _, live = entries
    first_times = np.fmax(entries.times, UNKNOWN)
    is_like = weights > 0
    kinds = np.where(is_like, Kind.MORE if add_counts else Kind.TOTAL, Kind.DISLIKE)
    last_rows = Facts.of(keys, np.fmax(first_times, last_times), kinds, weights, True, live)
    came_again = is_like & (last_times > first_times)
    if not came_again.any():
        return last_rows
    if add_counts:  # the count is added once, by the last row
        first_rows = Facts.of(keys, first_times, Kind.LIKE, np.minimum(weights, 1), True, live)
    else:
        first_rows = Facts.of(keys, first_times, Kind.TOTAL, weights, True, live)
    return Facts.joined(first_rows.take(came_again), last_rows)


def all_facts(entries: Entries, known: Facts, last_times: LastTimes) -> Facts:
    """Return the `known` facts, and those that the entries without any stand for."""
    plain = entries.take(places_of(known.keys, entries.keys) < 0)
    return Facts.joined(known, exported(plain, last_times.of(plain.keys)))


def with_facts(
    entries: Entries, known: Facts, last_times: LastTimes, new: Facts, now: float = -np.inf
) -> tuple[Entries, Facts]:
    """Return sorted entries and their `known` facts, as they are after some `new` ones.

    Exported rows that have no time come no earlier than `now`.
    """
    touched_pairs = np.unique(new.keys)
    entry_is_touched = places_of(touched_pairs, entries.keys) >= 0
    fact_is_touched = places_of(touched_pairs, known.keys) >= 0

    old = known.take(fact_is_touched)
    if entry_is_touched.any():
        old = all_facts(entries.take(entry_is_touched), old, last_times)
    facts_of_touched = _distinct(Facts.joined(old, _with_times(new, old, now)))

    entries = entries.take(~entry_is_touched).plus(folded(facts_of_touched))
    facts = Facts.joined(known.take(~fact_is_touched), facts_of_touched)
    return entries, facts.take(np.argsort(facts.keys, kind="stable"))


def refolded(facts: Facts) -> Entries:
    """Work out how each pair stands, from facts in any order."""
    return folded(_distinct(facts))


def bounded(facts: Facts, latest: int) -> Facts:
    """Keep each pair's `latest` sorted facts, and as few older ones as leave it as it stands."""
    places = np.arange(len(facts.keys))
    is_old = np.searchsorted(facts.keys, facts.keys, "right") - places > latest
    if not is_old.any():
        return facts
    by_pair = _ByPair(facts.keys)
    last_undo = by_pair.last_place(facts.kinds >= Kind.UNDO)
    last_total = by_pair.last_place(facts.kinds == Kind.TOTAL)
    is_standing = places > last_undo
    is_counted = is_standing & (places > last_total)
    is_like = is_counted & (facts.kinds == Kind.LIKE)
    heaviest = by_pair.of_each_fact(by_pair.reduce(np.maximum, facts.weights, is_like, 0))
    is_dated_like = is_standing & (facts.times > _UNKNOWN_BELOW)
    deciding_places = (
        last_undo,
        last_total,
        by_pair.last_place(facts.exported),
        by_pair.last_place(is_like & (facts.weights == heaviest)),
        by_pair.of_each_fact(by_pair.reduce(np.minimum, places, is_dated_like, len(places))),
    )
    is_kept = ~is_old | np.logical_or.reduce([places == place for place in deciding_places])

    # Each count of a table stays, since only so is it not added again when its file comes twice.
    adds = is_counted & (facts.kinds == Kind.MORE)
    has_table_counts = by_pair.last_place(adds & facts.exported) >= 0
    is_kept |= adds & has_table_counts
    is_summed = adds & ~is_kept
    holds_sum = places == by_pair.last_place(is_summed)
    log_sums = by_pair.reduce(np.logaddexp, _log_count(facts.weights), is_summed, -np.inf)
    weights = np.where(holds_sum, by_pair.of_each_fact(_weight_of(log_sums)), facts.weights)
    return facts._replace(weights=weights.astype(np.float32)).take(is_kept | holds_sum)


def _last_of_pair(facts: Facts, values: np.ndarray, keys: np.ndarray, absent: float) -> np.ndarray:
    """Look up for each key the value of its last fact, or else `absent`."""
    return np.append(values, absent)[places_of(facts.keys, keys)]


def _with_times(new: Facts, old: Facts, now: float) -> Facts:
    """Drop each undated row that repeats the last export, and make the others the latest."""
    is_undated = new.exported & ~is_dated(new.times)
    if not is_undated.any():
        return new
    old = old.take(np.lexsort((old.kinds, old.times, old.keys)))
    old_rows = old.take(old.exported)
    old_kinds = _last_of_pair(old_rows, old_rows.kinds, new.keys, -1)
    old_weights = _last_of_pair(old_rows, old_rows.weights, new.keys, -1)
    is_repeat = (old_kinds == new.kinds) & (old_weights == new.weights) & (old_kinds != Kind.MORE)

    after_old_facts = np.nextafter(_last_of_pair(old, old.times, new.keys, -np.inf), np.inf)
    place_in_order = (new.times - UNDATED).clip(0)
    from_now = np.maximum(new.times, now + _BETWEEN_PLACES * place_in_order)
    times = np.where(is_undated, np.maximum(from_now, after_old_facts), new.times)
    return new._replace(times=times).take(~(is_undated & is_repeat))


def _starts_run(*columns: np.ndarray) -> np.ndarray:
    """Mark the entries that differ from the one before in any column."""
    starts = np.ones(len(columns[0]), bool)
    starts[1:] = np.logical_or.reduce([column[1:] != column[:-1] for column in columns])
    return starts


def _distinct(facts: Facts) -> Facts:
    """Sort the facts, and keep each once. An export that repeats a moment corrects itself."""
    states_pair = facts.exported & (facts.kinds >= Kind.TOTAL)
    identity = (  # facts that agree in all four are one, of which the last to come is kept
        np.where(facts.exported, -1, facts.weights),
        np.where(states_pair, Kind.TOTAL, facts.kinds),
        facts.times,
        facts.keys,
    )
    order = np.lexsort(identity)
    starts = np.flatnonzero(_starts_run(*(column[order] for column in identity)))
    live = np.logical_and.reduceat(facts.live[order], starts)
    facts = facts.take(np.maximum.reduceat(order, starts))._replace(live=live)
    return facts.take(np.lexsort((facts.weights, facts.kinds, facts.times, facts.keys)))


class _ByPair:
    """Reduces a value of each sorted fact to a value of each pair."""

    def __init__(self, keys: np.ndarray) -> None:
        is_first = _starts_run(keys)
        self.starts = np.flatnonzero(is_first)  # [pairs]
        self.places = np.arange(len(keys))  # [facts]
        self._pair_of_fact = np.cumsum(is_first) - 1

    def reduce(
        self, ufunc: np.ufunc, values: np.ndarray, where: np.ndarray, initial: float
    ) -> np.ndarray:
        return ufunc.reduceat(np.where(where, values, initial), self.starts)

    def last_place(self, where: np.ndarray) -> np.ndarray:
        """Find for each fact the place of its pair's last marked fact, or -1."""
        return self.of_each_fact(self.reduce(np.maximum, self.places, where, -1))

    def of_each_fact(self, values: np.ndarray) -> np.ndarray:
        """Spread a value of each pair over its facts."""
        return values[self._pair_of_fact]


def folded(facts: Facts) -> Entries:
    """Work out how each pair of some sorted facts stands. One that was taken back has no entry."""
    by_pair = _ByPair(facts.keys)
    # A like lasts from the first that came after any dislike or undo.
    is_standing = by_pair.places > by_pair.last_place(facts.kinds >= Kind.UNDO)
    weights = _weights(facts, by_pair, is_standing)
    is_like = weights > 0

    has_time = facts.times > _UNKNOWN_BELOW
    liked_since = by_pair.reduce(np.minimum, facts.times, is_standing & has_time, np.inf)
    last_facts = np.maximum.reduceat(by_pair.places, by_pair.starts)
    times = np.where(is_like, liked_since, facts.times[last_facts])
    times[(times == np.inf) | (times < _UNKNOWN_BELOW)] = np.nan

    live = is_like & np.logical_and.reduceat(facts.live | ~is_standing, by_pair.starts)
    entries = Entries(facts.keys[by_pair.starts], weights.astype(np.float32), times, live)
    return entries.take(facts.kinds[last_facts] != Kind.UNDO)


def _weights(facts: Facts, by_pair: _ByPair, is_standing: np.ndarray) -> np.ndarray:
    """Weigh each pair by its last total and what followed it, `[pairs]`."""
    last_total = by_pair.last_place(facts.kinds == Kind.TOTAL)
    is_counted = is_standing & (by_pair.places >= last_total)
    adds = is_counted & (facts.kinds == Kind.MORE)
    weights = by_pair.reduce(np.maximum, facts.weights, is_counted & ~adds, 0)
    if not adds.any():
        return weights

    # A table's counts include the likes that were told singly, and any count of their moment.
    moments = np.cumsum(_starts_run(facts.keys, facts.times)) - 1
    adds_from_table = adds & facts.exported
    adds_singly = adds & (np.bincount(moments, adds_from_table)[moments] == 0)
    is_total = is_counted & (by_pair.places == last_total)

    log_counts = _log_count(facts.weights)
    of_tables = by_pair.reduce(np.logaddexp, log_counts, adds_from_table | is_total, -np.inf)
    of_events = by_pair.reduce(np.logaddexp, log_counts, adds_singly, -np.inf)
    log_sum = np.logaddexp(np.maximum(of_tables, _log_count(weights)), of_events)
    return np.where(np.logical_or.reduceat(adds, by_pair.starts), _weight_of(log_sum), weights)


def _weight_of(log_counts: np.ndarray) -> np.ndarray:
    return np.where(log_counts > 0, 1 + log_counts, np.exp(np.minimum(log_counts, 0)))


def _log_count(weights: np.ndarray) -> np.ndarray:
    """Recover ln n from a weight. A count n above 1 weighs 1 + ln n, and a smaller one n."""
    with np.errstate(divide="ignore"):
        return np.where(weights > 1, weights - 1.0, np.log(weights, dtype=float))
