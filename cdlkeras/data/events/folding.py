"""From facts to how each pair stands. Neither their order nor a repeat makes a difference.

docs/history.md gives the rules. Facts are sorted by pair, then by time, and then by `Kind`.
"""

import numpy as np

from cdlkeras.data.events.precedence import counted, overruled
from cdlkeras.data.events.same_events import matched
from cdlkeras.data.events.statements import all_facts, rows_between
from cdlkeras.data.facts import (
    Entries,
    Facts,
    Force,
    Kind,
    LastTimes,
    Repeats,
    places_of,
    starts_run,
)
from cdlkeras.data.splits import spans
from cdlkeras.data.times import UNDATED, is_dated

_BETWEEN_PLACES = 1e-6  # seconds, between ordered rows that all arrive at once
_UNKNOWN_BELOW = 1.5 * UNDATED  # between a place in an order, and no time at all
_REMEMBERED_IF_TAKEN_BACK = 256  # facts, since a refund or a skip is weighed against earlier likes
_NO_REPEATS = Repeats()


def with_facts(
    entries: Entries,
    known: Facts,
    last_times: LastTimes,
    new: Facts,
    now: float = -np.inf,
    repeats: Repeats = _NO_REPEATS,
) -> tuple[Entries, Facts]:
    """Return sorted entries and their `known` facts, as they are after some `new` ones.

    Exported rows that have no time come no earlier than `now`. The tables' `repeats` tell how many
    purchases a refund is weighed against.
    """
    touched_pairs = np.unique(new.keys)
    entry_is_touched = places_of(touched_pairs, entries.keys) >= 0
    fact_is_touched = places_of(touched_pairs, known.keys) >= 0

    old = known.take(fact_is_touched)
    if entry_is_touched.any():
        old = all_facts(entries.take(entry_is_touched), old, last_times)
    both = Facts.joined(_less_restated(old, new), _with_times(new, old, now))
    facts_of_touched = distinct(_with_refunded_rows(both, repeats))

    entries = entries.take(~entry_is_touched).plus(folded(facts_of_touched))
    facts = Facts.joined(known.take(~fact_is_touched), facts_of_touched)
    return entries, facts.take(np.argsort(facts.keys, kind="stable"))


def _less_restated(old: Facts, new: Facts) -> Facts:
    """Drop each table's dislike that a new row of its moment shows to be a skip or a refund.

    An older model held those as dislikes.
    """
    is_dislike = old.exported & (old.kinds == Kind.DISLIKE) & is_dated(old.times)
    is_lesser = new.exported & (new.kinds == Kind.DISLIKE) & (new.forces != Force.FIRM)
    if not (is_dislike.any() and is_lesser.any()):
        return old
    moments = set(zip(new.keys[is_lesser].tolist(), new.times[is_lesser].tolist(), strict=True))
    dislikes = zip(old.keys[is_dislike].tolist(), old.times[is_dislike].tolist(), strict=True)
    is_restated = is_dislike & (old.forces == Force.FIRM)
    is_restated[is_dislike] &= np.array([moment in moments for moment in dislikes])
    return old.take(~is_restated)


def _with_refunded_rows(facts: Facts, repeats: Repeats) -> Facts:
    """Add the tables' further rows of the pairs that have a refund."""
    refunded = np.unique(facts.keys[facts.forces == Force.REFUND])
    if not len(refunded):
        return facts
    starts = np.searchsorted(repeats.keys, refunded)
    places = spans(starts, np.searchsorted(repeats.keys, refunded, "right") - starts)
    return Facts.joined(rows_between(repeats.take(places)), facts)


def refolded(facts: Facts) -> Entries:
    """Work out how each pair stands, from facts in any order."""
    return folded(distinct(facts))


def bounded(facts: Facts, latest: int) -> Facts:
    """Keep each pair's `latest` sorted facts, and as few older ones as leave it as it stands.

    It keeps that many weak ones and that many others, so that views do not crowd out purchases.
    """
    if not np.any(facts.keys[latest:] == facts.keys[:-latest]):
        return facts
    by_pair = _ByPair(facts.keys)
    places = by_pair.places
    is_weak = facts.forces == Force.WEAK
    takes_back = (facts.forces != Force.FIRM) & (facts.kinds == Kind.DISLIKE)
    most = np.where(by_pair.last_place(takes_back) >= 0, _REMEMBERED_IF_TAKEN_BACK, latest)
    is_old = np.where(is_weak, by_pair.count_later(is_weak), by_pair.count_later(~is_weak)) >= most

    has_say = ~overruled(facts)
    last_undo = by_pair.last_place(has_say & (facts.kinds >= Kind.UNDO))
    last_total = by_pair.last_place(has_say & (facts.kinds == Kind.TOTAL))
    is_standing = has_say & (places > last_undo)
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
    old_forces = _last_of_pair(old_rows, old_rows.forces, new.keys, -1)
    is_repeat = (old_kinds == new.kinds) & (old_weights == new.weights) & (old_kinds != Kind.MORE)
    is_repeat &= old_forces <= new.forces  # an older model holds every row as firm

    after_old_facts = np.nextafter(_last_of_pair(old, old.times, new.keys, -np.inf), np.inf)
    place_in_order = (new.times - UNDATED).clip(0)
    from_now = np.maximum(new.times, now + _BETWEEN_PLACES * place_in_order)
    times = np.where(is_undated, np.maximum(from_now, after_old_facts), new.times)
    return new._replace(times=times).take(~(is_undated & is_repeat))


def distinct(facts: Facts) -> Facts:
    """Sort the facts, and keep each once. An export that repeats a moment corrects itself."""
    states_pair = facts.exported & (facts.kinds >= Kind.TOTAL) & (facts.forces == Force.FIRM)
    identity = (  # facts that agree in all of these are one, of which the last to come is kept
        facts.forces,
        np.where(facts.exported, -1, facts.weights),
        np.where(states_pair, Kind.TOTAL, facts.kinds),
        facts.times,
        facts.keys,
    )
    order = np.lexsort(identity)
    starts = np.flatnonzero(starts_run(*(column[order] for column in identity)))
    live = np.logical_and.reduceat(facts.live[order], starts)
    return facts.take(np.maximum.reduceat(order, starts))._replace(live=live).sorted()


class _ByPair:
    """Reduces a value of each sorted fact to a value of each pair."""

    def __init__(self, keys: np.ndarray) -> None:
        is_first = starts_run(keys)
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

    def count_later(self, where: np.ndarray) -> np.ndarray:
        """Count for each fact the marked facts of its pair that follow it."""
        so_far = np.cumsum(where)
        return self.of_each_fact(np.maximum.reduceat(so_far, self.starts)) - so_far

    def of_each_fact(self, values: np.ndarray) -> np.ndarray:
        """Spread a value of each pair over its facts."""
        return values[self._pair_of_fact]


def folded(facts: Facts) -> Entries:
    """Work out how each pair of some sorted facts stands. One that was taken back has no entry."""
    facts = counted(matched(facts))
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
    moments = np.cumsum(starts_run(facts.keys, facts.times)) - 1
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
