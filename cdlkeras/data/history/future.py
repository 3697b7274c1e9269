"""Keeps a wrong clock from harming any row but its own."""

import warnings
from dataclasses import replace

import numpy as np

from cdlkeras.data.events.folding import refolded
from cdlkeras.data.facts import LastTimes, places_of
from cdlkeras.data.history.pairs import History
from cdlkeras.data.records import Data
from cdlkeras.data.times import UNKNOWN, have_own_unit, present


def without_strays(data: Data) -> Data:
    """Do as `without_future` does, unless the whole log counts in a unit of its own."""
    return data if have_own_unit(data.times) else without_future(data)


def without_future(data: Data) -> Data:
    """Forget each item's date that has yet to come, and move each such row to the log's start.

    There it beats nothing and is in no trend. Dated now, it would be new again every night.
    """
    limit = present()
    data = _without_future_items(data, limit)
    ledger = data.ledger
    times = np.zeros(0) if data.times is None else data.times
    all_times = (times, ledger.last_times.times, ledger.facts.times, ledger.repeats.times)
    count = max(np.count_nonzero(values > limit) for values in all_times)
    if not count:
        return data
    data = _noted(data, f"{count:,} row(s) are dated in the future, and count as the oldest")
    earliest = np.fmin.reduce(times[times <= limit], initial=np.nan)

    def mended(values: np.ndarray, instead: float = earliest) -> np.ndarray:
        return np.where(values > limit, instead, values)

    keys, last_times = ledger.last_times
    facts = ledger.facts._replace(times=mended(ledger.facts.times, np.fmax(earliest, UNKNOWN)))
    ledger = replace(
        ledger,
        last_times=LastTimes(keys, mended(last_times)),
        facts=facts.sorted(),
        repeats=ledger.repeats.take(~(ledger.repeats.times > limit)),
    )
    guess = data.guess
    if guess is not None and guess.low_times is not None:
        guess = guess._replace(low_times=mended(guess.low_times))
    known_times = mended(times) if np.isfinite(earliest) else None
    data = replace(data, times=known_times, ledger=ledger, guess=guess)
    return _refolded(data) if len(facts.keys) else data


def _without_future_items(data: Data, limit: float) -> Data:
    dates = data.item_times
    if dates is None or not np.any(dates > limit):
        return data
    count = np.count_nonzero(dates > limit)
    data = _noted(data, f"{count:,} item(s) are dated in the future, and count as undated")
    return replace(data, item_times=np.where(dates > limit, np.nan, dates))


def _refolded(data: Data) -> Data:
    """Work out again how the pairs with facts stand, since their order may have changed."""
    facts = data.ledger.facts
    entries = History.of(data).entries()
    entries = entries.take(places_of(facts.keys, entries.keys) < 0).plus(refolded(facts))
    user_count, item_count = data.likes.shape
    return History.from_entries(entries, np.arange(user_count), item_count).put_in(data)


def _noted(data: Data, note: str) -> Data:
    warnings.warn(f"{note}. Check the clock that dated them.", stacklevel=2)
    return replace(data, report=f"{data.report}\n{note}".lstrip())
