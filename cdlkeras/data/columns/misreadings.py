"""Checks how an item table's columns came out, and warns of what is likely to be wrong."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

from cdlkeras.data.attributes import amounts
from cdlkeras.data.attributes.attributes import Attributes
from cdlkeras.data.attributes.column import Column
from cdlkeras.data.columns.writing import MONEY_NAME, some_filled
from cdlkeras.data.formats.names import candidates, words_of
from cdlkeras.data.formats.table import Table
from cdlkeras.errors import examples

_LONGEST = 40
_ONE_CURRENCY = 0.9  # of the items. The few others then do little harm
_NUMBER = r"\d[\d.,]*"
_TIME = r"(h|hrs?|hours?|m|mins?|minutes?|s|secs?|seconds?|days?|weeks?|months?|years?|時間|分)"
_MONTH = (
    r"(jan(uary?)?|feb(ruary?)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?)\.?"
)
_SIGN = r"[$¢-¥₠-⃀]"
_MEASURE = re.compile(r"\b(area|weight|height|width|length|volume|mileage|distance)\b")
_DURATION = re.compile(r"\b(duration|runtime|(cook|prep|total|play|run)(ing|ning)? time)\b")
# What a column may hold: by its cells alone, and under a name that says so.
_LOOKS: dict[str, tuple[str, Callable[[str], object]]] = {
    "durations": (rf"^({_NUMBER} ?{_TIME}[ ,]*)+$", lambda name: _DURATION.search(words_of(name))),
    "dates": (
        rf"^(\w+,? )?({_MONTH}[ '-]*\d[\d ,-]*|\d+\w*[ .-]+{_MONTH}[\d ,'-]*)$|\d{{4}}年",
        lambda name: candidates("date", [name]) or "date" in words_of(name).split(),
    ),
    "amounts": (
        rf"^(\S+ )?\S*({_SIGN} ?\d|\d ?{_SIGN})\S*( \S+){{0,3}}$",
        lambda name: MONEY_NAME.search(words_of(name)) or _MEASURE.search(words_of(name)),
    ),
}
_CURRENCY_NAME = re.compile(r"\b(currency|curr|ccy|währung|moneda|devise|valuta)\b")
_LAST_WORDS = re.compile(r"\d\W*([^\W\d]\D*)$")


def doubt_words(
    table: Table, attributes: Attributes, texts: Sequence[str], settled: Collection[str]
) -> None:
    """Warn of each column that looks like amounts, dates or durations, but is not read so."""
    for name, cells in attributes.cells.items():
        column = attributes.columns.get(name)
        if name in settled or (column and column.left_out):
            continue
        sample = some_filled(cells)[:: 1 + len(cells) // 1000]
        if column and column.kind == "number":
            _doubt_last_words(table, name, column, sample)
        elif column is None or column.kind == "category":
            fate = "learned as words" if name in texts else "not used"
            _doubt_kind(table, name, sample, "learned as categories" if column else fate)


def _doubt_kind(table: Table, name: str, cells: list[str], fate: str) -> None:
    # Bare digits are a code, or a list of them, which was told from an amount.
    short = [cell for cell in cells if len(cell) <= _LONGEST and re.search(r"[^\d ,]", cell)]
    for look, (pattern, is_named_so) in _LOOKS.items():
        search = re.compile(r"\d" if is_named_so(name) else pattern, re.IGNORECASE).search
        fitting = list(filter(search, short))
        if 2 * len(fitting) > len(cells) and len(set(fitting)) > 2:
            table.warn(
                f"{name!r} looks like {look} ({examples(dict.fromkeys(fitting))}), but they are "
                f"in several units or in a spelling that cannot be read, so it is {fate}. Write "
                "them in one unit, as plain numbers or as 2026-03-14. If they are no "
                f"{look}, name it in --category-columns."
            )
            return


def _doubt_last_words(table: Table, name: str, column: Column, cells: list[str]) -> None:
    """Warn if the words that reading passes over differ, as "per hour" and "per year" do."""
    known = amounts.factors_of(column.unit, column.rules)
    by_words = defaultdict(list)
    for cell in cells if column.unit and not amounts.is_measure(column.unit) else ():
        found = _LAST_WORDS.search(cell)
        words = found[1].casefold().strip(". ") if found else ""
        by_words["" if words in known else words].append(cell)
    common = [own[0] for own in by_words.values() if len(own) > (1 - _ONE_CURRENCY) * len(cells)]
    common = [cell for cell in common if not column.cannot_read(cell)]
    if len(common) > 1:
        table.warn(
            f"the amounts of {name!r} end in different words ({examples(common)}), which are "
            "passed over. Write them in one currency and for one period; or if they are already, "
            "name it in --number-columns."
        )


def without_mixed_currencies(
    table: Table, attributes: Attributes, asked_for: Collection[str]
) -> Attributes:
    """Warn if another column gives the prices several currencies, and do not learn from such."""
    names = [name for name in attributes.cells if _CURRENCY_NAME.search(words_of(name))]
    names = [name for name in names if not any(map(amounts.amount_in, attributes.cells[name][:50]))]
    if not names:
        return attributes
    currencies = Counter(cell.upper() for cell in attributes.cells[names[0]] if cell)
    if len({amounts.SAME_CURRENCY.get(one.casefold(), one) for one in currencies}) < 2:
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
