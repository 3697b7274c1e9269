"""Finds the event that a table's row repeats, though the table gives its time less exactly."""

import numpy as np

from cdlkeras.data.facts import Facts, Force, Kind, places_of, starts_run
from cdlkeras.data.times import DAY, EARLIEST_SECONDS

CLOCKS_DIFFER_BY = 5  # seconds, between an order's own time and that of its event
_MINUTE = 60
_TIME_BITS = 36


def matched(facts: Facts) -> Facts:
    """Date each of some sorted facts' rows at the event that it repeats, and sort them again."""
    sorts = np.maximum(facts.kinds, Kind.TOTAL) * len(Force) + facts.forces
    # A count to add whose time has a fraction may have been dated as it came, and is always added.
    sorts[facts.exported & (facts.kinds == Kind.MORE) & (facts.times > np.floor(facts.times))] = -1
    times = exact_times(facts.keys, sorts, facts.times, facts.exported)
    if times is facts.times:
        return facts
    # A day's refund must still follow that day's purchase.
    is_first = starts_run(facts.keys, facts.times)
    is_against = facts.kinds >= Kind.UNDO
    latest_like = np.maximum.reduceat(
        np.where(is_against, -np.inf, times), np.flatnonzero(is_first)
    )
    is_left_behind = is_against & facts.exported & (times == facts.times)
    times = np.where(is_left_behind, np.maximum(times, latest_like[np.cumsum(is_first) - 1]), times)
    return facts._replace(times=times).sorted()


def exact_times(
    keys: np.ndarray, sorts: np.ndarray, times: np.ndarray, is_row: np.ndarray
) -> np.ndarray:
    """Give each row the time of the event that it repeats. No event stands for two rows.

    Args:
        keys: The pair of each row or event.
        sorts: Only a row and an event that agree in this can be one.
        times: They come back themselves if no row can repeat an event.
        is_row: Whether it came from a table.
    """
    in_seconds = times > EARLIEST_SECONDS
    if is_row.all() or not (is_row & in_seconds).any():
        return times
    has_event = places_of(np.unique(keys[~is_row]), keys) >= 0
    order = np.flatnonzero(has_event & in_seconds)
    if not is_row[order].any():
        return times
    order = order[np.lexsort((times[order], sorts[order], keys[order]))]
    groups = np.cumsum(starts_run(keys[order], sorts[order]))

    is_first = starts_run(groups, times[order])
    starts = np.flatnonzero(is_first)
    moments = times[order][starts]
    has_row = np.logical_or.reduceat(is_row[order], starts)
    # A row and an event of the very same moment have found each other.
    is_single = has_row == np.logical_and.reduceat(is_row[order], starts)
    moments[is_single] = _paired(groups[starts][is_single], moments[is_single], has_row[is_single])
    exact = times.copy()
    exact[order] = moments[np.cumsum(is_first) - 1]
    return exact


def _paired(groups: np.ndarray, times: np.ndarray, is_row: np.ndarray) -> np.ndarray:
    """Among sorted times that could be the same, give the nth row the time of the nth event."""
    seconds = times.astype(np.int64)
    # A row at midnight may be any time of its day, and one at a full minute any of that minute.
    is_round = [is_row & (seconds % unit == 0) for unit in (DAY, _MINUTE)]
    lengths = np.select(is_round, [DAY, _MINUTE], CLOCKS_DIFFER_BY)
    begins = groups << _TIME_BITS | seconds
    ends = np.maximum.accumulate(begins + lengths)
    clusters = np.cumsum(begins >= np.append(0, ends)[:-1])

    rows = np.flatnonzero(is_row)
    events = np.flatnonzero(~is_row)
    ranks = np.arange(len(rows)) - np.searchsorted(clusters[rows], clusters[rows])
    places = np.searchsorted(clusters[events], clusters[rows]) + ranks
    has_event = places < np.searchsorted(clusters[events], clusters[rows], "right")
    paired = times.copy()
    paired[rows[has_event]] = times[events[places[has_event]]]
    return paired
