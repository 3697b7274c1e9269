"""Times as seconds since 1970, whatever unit they came in."""

import numbers
import re
import time
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from cdlkeras.errors import CDLError

# The time of a like that has only a place in its user's order is this, plus that place.
UNDATED = -(2.0**50)
UNKNOWN = 2 * UNDATED  # where NaN would not sort: before everything
DAY = 86_400
EARLIEST_SECONDS = 1e8  # 1973. A log of smaller times counts in a unit of its own
_PLAUSIBLE = (EARLIEST_SECONDS, 1e10)  # up to 2286
_MOST_AHEAD = 366 * DAY
_MOST_BY_ZONE = 15 * 3600

Time = float | str | date | np.datetime64 | None


def is_dated(times: Any) -> Any:
    """Tell real times from mere places in an order, and from NaN."""
    return times > UNDATED / 2


def in_seconds(times: np.ndarray) -> np.ndarray:
    """Convert each value that can only be in milli-, micro- or nanoseconds."""
    if np.fmax.reduce(times, initial=0) > 1e3 * _PLAUSIBLE[0]:
        times = times.copy()
        for unit in (1e9, 1e6, 1e3):
            times[(times > unit * _PLAUSIBLE[0]) & (times < unit * _PLAUSIBLE[1])] /= unit
    return times


def present() -> float:
    """Return the latest time that a table can mean as now, since it may not say its time zone."""
    return time.time() + _MOST_BY_ZONE


def have_own_unit(times: np.ndarray | None) -> bool:
    """Tell whether a log's times are mostly in the future, and so are not seconds since 1970."""
    if times is None:
        return False
    return bool(2 * np.count_nonzero(times > present()) > np.count_nonzero(np.isfinite(times)))


def are_seconds(times: np.ndarray) -> bool:
    """Tell whether a log's times are mostly seconds since 1970, and so say what day it was."""
    return bool(_PLAUSIBLE[0] < np.nanmedian(times) <= present())


def horizon(log_end: float) -> float:
    """Return the latest time that a fact may have. A log may count in a unit of its own."""
    return max(time.time(), log_end) + _MOST_AHEAD


def moment(value: Any, latest: float) -> float:
    """Read a number, an ISO 8601 text or a date, which is in UTC unless it says otherwise."""
    try:
        seconds = _as_number(value)
    except (ValueError, OverflowError):
        seconds = np.nan
    if seconds > _PLAUSIBLE[1]:
        seconds = float(in_seconds(np.array([seconds]))[0])
    if not UNDATED / 2 < seconds < np.inf:
        raise CDLError(
            "time must be in seconds or milliseconds since 1970, or like 2026-12-01T09:30:00Z; "
            f"got {str(value)[:40]!r}."
        )
    if seconds > latest:
        raise CDLError(f"The time {str(value)[:40]} is over a year ahead. Check its unit.")
    return seconds


def _as_number(value: Any) -> float:
    """Return a date's seconds since 1970, a number itself, or NaN for anything else."""
    if isinstance(value, str):
        text = value.strip()
        is_number = re.fullmatch(r"\d+(\.\d*)?", text) and len(text) != len("20261201")
        value = float(text) if is_number else datetime.fromisoformat(text)
    elif isinstance(value, np.datetime64):
        value = value.astype("M8[us]").item()
    if isinstance(value, date):
        if not isinstance(value, datetime):
            value = datetime(value.year, value.month, value.day)
        return float(value.replace(tzinfo=value.tzinfo or UTC).timestamp())
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    return np.nan
