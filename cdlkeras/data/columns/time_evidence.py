"""Scores each column as the time when the user acted."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cdlkeras.data.columns.evidence import MOST_COLUMNS, Scores, filled_share, share_that_varies
from cdlkeras.data.columns.values import read_times
from cdlkeras.data.formats.names import candidates, look_of, name_fit, named_as_id, words_of
from cdlkeras.data.formats.table import Table
from cdlkeras.data.times import in_seconds, present
from cdlkeras.errors import CDLError

_ROWS_OF_TIMES = 500
_SECONDS_A_DAY = 86_400
_DAYS_LONG_BEFORE = 60
_NUMBERS_TO_TELL_A_CLOCK = 30
_NOT_THE_ACT = re.compile(
    r"\b(ship|deliver|dispatch|due|required|estimat|expir|updat|modif|cancel|refund|return|receiv"
    r"|(up)?load|server|ingest|sync|birth|sign ?up|regist|join|first|previous|releas|publi)"
)
_YEAR_1995 = 7.9e8
_FOLLOWS_THE_ACT = re.compile(r"\b(pay|paid|approv|settl|captur|process|fulfil|complet|confirm)")
_CLOCK = re.compile(r"\d\d?(:\d\d){1,2}(\.\d+)?( ?[ap]m)?", re.IGNORECASE)
_BARE_CLOCK = re.compile(r"([01]?\d|2[0-3])?[0-5]?\d(?<![6-9]\d)")


def time_scores(table: Table, free: Sequence[str], ids: Sequence[str]) -> Scores:
    """Score the act's own time above what followed from it, and when a user or item first came.

    `ids` are the columns of the user and the item.
    """
    amounts = candidates("count", free) + candidates("span", free)
    scores = {}
    for name in free[:MOST_COLUMNS]:
        if name in amounts or name_fit("status", name):
            continue
        score = _score_alone(table, name, ids)
        if score is not None:
            scores[name] = score
    if len(scores) > 1:
        _compare_values(table, scores)
    return scores


def _score_alone(table: Table, name: str, ids: Sequence[str]) -> float | None:
    """Score a column by its name and its look. None if it cannot be the time."""
    fit = name_fit("time", name) or name_fit("date", name)
    cells = table.sample(name)
    look = look_of(cells)
    is_the_act = not _NOT_THE_ACT.search(words_of(name))
    if fit or not table.has_header or "date" in words_of(name).split():
        are_timestamps = look == "number" and all(_whole_digits(cell) > 6 for cell in cells)
        is_possible = look == "date" or are_timestamps or (fit and look != "nothing")
    else:
        # With no name to go by, a date must belong to neither the user nor the item.
        varies = (share_that_varies(table, name, column) > 0 for column in ids)
        is_id = named_as_id(name) or name_fit("order", name)
        holds_times = look == "date" or (not is_id and _are_since_1970(cells))
        is_possible = holds_times and is_the_act and all(varies)
    filled = filled_share(table, name)
    is_of_few_rows = filled < 0.5 and fit < 1  # as the day of a withdrawal is
    if not is_possible or is_of_few_rows or _are_times_of_day(cells):
        return None
    is_plain = is_the_act and look in ("number", "date")
    worth = 0.85 if _FOLLOWS_THE_ACT.search(words_of(name)) else 1
    if table.has_header and look == "number" and not fit:
        worth = 0.6
    return (worth if is_plain else 0.3) * filled + 0.01 * fit


def _are_since_1970(cells: Sequence[str]) -> bool:
    """Tell whether all cells are seconds or their fractions, from 1995 to now, and over an hour."""
    if not (cells and all(re.fullmatch(r"\d{9,19}(\.\d+)?", cell) for cell in cells)):
        return False
    seconds = in_seconds(np.array(cells, float))
    are_plausible = np.mean((seconds > _YEAR_1995) & (seconds < present())) > 0.99
    return bool(are_plausible and np.ptp(seconds) > 3600)


def _whole_digits(number: str) -> int:
    return len(re.split("[.,]", number)[0])


def _are_times_of_day(cells: Sequence[str]) -> bool:
    """Recognise 16:31 or 1631, which order nothing. Other numbers soon end in 60 or more."""
    has_enough_numbers = sum(len(cell) > 2 for cell in set(cells)) >= _NUMBERS_TO_TELL_A_CLOCK
    return all(
        _CLOCK.fullmatch(cell) or (has_enough_numbers and _BARE_CLOCK.fullmatch(cell))
        for cell in cells
    )


def _compare_values(table: Table, scores: Scores) -> None:
    """Favour the finest column, of those on the earliest day that is not long before the others."""
    days_by_column = _first_days(table, list(scores))
    acts = [days for name, days in days_by_column.items() if scores[name] >= 0.5]
    for name, days in days_by_column.items():
        gaps = [np.floor(days) - np.floor(rival) for rival in acts]
        comes_later = any(np.mean((gap > 0) & (gap < _DAYS_LONG_BEFORE)) > 0.3 for gap in gaps)
        comes_long_before = any(np.mean(gap <= -_DAYS_LONG_BEFORE) > 0.5 for gap in gaps)
        scores[name] += 0.05 if comes_later or comes_long_before else 0.3
        # Of those on one day, the first is the act, and the others followed from it.
        with_hours = (rival for rival in acts if np.mean(rival % 1 > 0) > 0.5)
        if any(np.mean((days > rival) & (days < rival + 1)) > 0.9 for rival in with_hours):
            scores[name] -= 0.04
        share_with_hours = np.mean(days % 1 > 0)
        scores[name] += 0.03 * len(np.unique(days)) / len(days) + 0.02 * share_with_hours


def _first_days(table: Table, names: list[str]) -> dict[str, np.ndarray]:
    """Read the first rows as days since 1970, for those of the columns that hold real dates."""
    head = replace(table, columns={name: table.columns[name][:_ROWS_OF_TIMES] for name in names})
    days_by_column = {}
    for name in names:
        with suppress(CDLError):
            days = read_times(head, name) / _SECONDS_A_DAY
            if np.fmax.reduce(days) > 1000:
                days_by_column[name] = days
    return days_by_column
