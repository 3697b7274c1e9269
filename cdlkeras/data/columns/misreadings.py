"""Checks how an item table's columns came out, and warns of what is likely to be wrong."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

from cdlkeras.data.attributes import amounts
from cdlkeras.data.attributes.attributes import Attributes
from cdlkeras.data.columns.writing import MONEY_NAME, some_filled
from cdlkeras.data.formats.names import look_of, words_of
from cdlkeras.data.formats.table import Table
from cdlkeras.errors import examples

_LONGEST = 40
_ONE_CURRENCY = 0.9  # of the items. The few others then do little harm
_NUMBER = r"\d[\d.,]*"
_TIME = (
    rf"{_NUMBER} ?(h|hrs?|hours?|m|mins?|minutes?|s|secs?|seconds?|days?|weeks?|months?|years?)\b"
)
_MONTH = r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b"
_LOOKS = {
    "durations": re.compile(rf"{_TIME}|^\d+:\d\d", re.IGNORECASE),
    "dates": re.compile(rf"{_MONTH}.*\d|\d.*{_MONTH}|^\d+[-/.]\d+[-/.]\d+$|\d年", re.IGNORECASE),
    "amounts": re.compile(
        rf"[$¢-¥₠-⃀] ?\d|\d ?[$¢-¥₠-⃀%]|\d[.,]\d\d+\b|^\W*{_NUMBER} ?[^\W\d]+\.?$|^\d+ ?[-–+]"
    ),
}


def doubt_words(
    table: Table, attributes: Attributes, texts: Sequence[str], settled: Collection[str]
) -> None:
    """Warn of each column that looks like amounts, dates or durations, but is learned as words."""
    for name, cells in attributes.cells.items():
        column = attributes.columns.get(name)
        is_words = name in texts if column is None else column.kind == "category"
        if not is_words or name in settled or (column and column.left_out):
            continue
        sample = some_filled(cells)[:: 1 + len(cells) // 1000]
        if look_of(sample) == "number":  # a code, or a list of them, which was told from an amount
            continue
        for look, pattern in _LOOKS.items():
            fitting = [cell for cell in sample if len(cell) <= _LONGEST and pattern.search(cell)]
            if 2 * len(fitting) > len(sample) and len(set(fitting)) > 2:
                table.warn(
                    f"{name!r} looks like {look} ({examples(dict.fromkeys(fitting))}), but they "
                    "are in several units or in a spelling that cannot be read, so it is learned "
                    f"as {'categories' if column else 'words'}. Write them in one unit, as plain "
                    f"numbers or as 2026-03-14. If they are no {look}, name it in "
                    "--category-columns."
                )
                break


def without_mixed_currencies(
    table: Table, attributes: Attributes, asked_for: Collection[str]
) -> Attributes:
    """Warn if another column gives the prices several currencies, and do not learn from such."""
    names = [name for name in attributes.cells if re.search(r"\b(currency|ccy)\b", words_of(name))]
    names = [name for name in names if not any(map(amounts.amount_in, attributes.cells[name][:50]))]
    if not names:
        return attributes
    currencies = Counter(cell.upper() for cell in attributes.cells[names[0]] if cell)
    if len(currencies) < 2:
        return attributes
    is_mixed = max(currencies.values()) < _ONE_CURRENCY * sum(currencies.values())
    columns = dict(attributes.columns)
    for name, column in attributes.columns.items():
        words = words_of(name)
        is_converted = any(code.casefold() in words.split() for code in [*currencies, "usd", "eur"])
        if column.kind != "number" or not MONEY_NAME.search(words) or is_converted:
            continue
        if name not in asked_for:
            table.warn(
                f"{name!r} is in several currencies, by {names[0]!r} ({examples(currencies)}), so "
                "its numbers cannot be compared. Convert them to one; or if they are in one "
                "already, name it in --number-columns."
            )
            if is_mixed:
                columns[name] = replace(column, left_out="it is in several currencies")
    return replace(attributes, columns=columns)
