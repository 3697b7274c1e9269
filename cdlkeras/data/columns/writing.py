"""Finds from all of a column's cells how they are written: marks, units, centuries and lists."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cdlkeras.data.attributes import amounts
from cdlkeras.data.attributes.amounts import LATEST_RULES, Amount
from cdlkeras.data.attributes.cells import is_wrapped, values_in
from cdlkeras.data.attributes.column import Column, Kind
from cdlkeras.data.attributes.dates import day_and_month_orders, last_year_of
from cdlkeras.data.formats.names import candidates, words_of

MONEY_NAME = re.compile(
    r"\b(price|cost|msrp|mrp|amount|budget|salary|rent|fee|fare|paid|preis|prix|precio)s?\b"
)

_SAMPLE = 5000
_UNITS_TO_TRY = 4
_LIST_SEPARATORS = "\n•·>;、，,/"  # the outermost first
_LEAST_APART = 0.3  # of a list's parts, that are also found in other company
_LEAST_MOVING = 0.2  # of its later parts, that also come first


def some_filled(cells: Sequence[str]) -> list[str]:
    """Sample the cells that are not blank."""
    filled = list(filter(None, cells))
    return filled[:: 1 + len(filled) // _SAMPLE]


def column_of_kind(kind: Kind, name: str, cells: Sequence[str]) -> Column:
    """Find how a column of a known kind is written."""
    if kind == "number":
        return _of_numbers(name, cells)
    if kind == "date":
        distinct = list(set(cells))
        day_first, *_ = day_and_month_orders(distinct)
        return Column(kind, day_first=day_first, last_year=last_year_of(distinct))
    return _of_categories(name, some_filled(cells)) if kind == "category" else Column(kind)


def _of_numbers(name: str, cells: Sequence[str]) -> Column:
    sample = Counter(some_filled(cells))
    found = {cell: amount for cell in sample if (amount := amounts.amount_in(cell))}
    units = _units_to_try(name, found, sample)

    def unread(unit: str) -> int:
        column = Column("number", unit=unit, rules=LATEST_RULES)
        return sum(count for cell, count in sample.items() if column.cannot_read(cell))

    has_digits = any(
        re.search(r"\d", cell) for cell in sample if len(cell) <= amounts.LONGEST_VALUE
    )
    unit = _best_unit(units, unread) if has_digits else ""
    column = Column("number", unit=unit, rules=LATEST_RULES)
    if not found:
        return column
    is_money = bool(MONEY_NAME.search(words_of(name))) or amounts.has_currency(next(iter(found)))
    return replace(column, decimal_mark=_decimal_mark(column, cells, is_money))


def _best_unit(units: list[str], unread: Callable[[str], int]) -> str:
    """Take the first that leaves the fewest cells unread. Mostly the very first reads them all."""
    counts = {}
    for unit in units:
        counts[unit] = unread(unit)
        if not counts[unit]:
            break
    return min(counts, key=counts.__getitem__)


def _units_to_try(name: str, found: dict[str, Amount], counts: Counter[str]) -> list[str]:
    """List the commonest units. Under any other name than a price's, "Room 20" has none."""
    examples: dict[str, str] = {}
    units: Counter[str] = Counter()
    for cell, amount in found.items():
        examples.setdefault(amount.unit, cell)
        units[amount.unit] += counts[cell]
    is_money = bool(MONEY_NAME.search(words_of(name)))
    usable = [
        unit
        for unit, _ in units.most_common(_UNITS_TO_TRY)
        if unit not in ("", "k")
        if is_money
        or not found[examples[unit]].prefix
        or amounts.starts_with_currency(examples[unit])
    ]
    return [*usable, "", "min"]


def _decimal_mark(column: Column, cells: Sequence[str], is_money: bool) -> str:
    """Go by the cells that show it. If none does, every mark has just three digits after it."""
    with_marks = [cell for cell in set(cells) if "." in cell or "," in cell]
    digits = [amount.digits for amount in map(amounts.amount_in, with_marks) if amount]
    shown = Counter(filter(None, map(amounts.decimal_mark_in, digits)))
    dotted = [one for one in digits if "." in one]
    if shown or not dotted:
        return max(".,", key=shown.__getitem__)
    sample = some_filled(cells)
    has_whole_ones = any(re.fullmatch(r"\D*\d+\D*", cell) for cell in sample)
    if is_money and (has_whole_ones or all(one.endswith("0") for one in dotted)):
        return ","

    def spread(mark: str) -> float:
        numbers = replace(column, decimal_mark=mark).numbers(sample)
        return round(float(np.std(np.log(numbers[numbers > 0]))), 3) if (numbers > 0).any() else 0

    return min(".,", key=spread)


def _of_categories(name: str, cells: list[str]) -> Column:
    wrapped = [cell for cell in cells if is_wrapped(cell)]
    # R writes a list of one without its brackets.
    if 2 * len(wrapped) > len(cells) or any(cell.startswith('c("') for cell in wrapped):
        return Column("category", wrapped=True)
    separators = "|"
    is_named_so = bool(candidates("tag", [name]))
    # A header such as "genres:token_seq" says that spaces set the values apart.
    if name.endswith("_seq") and ":" in name:
        return Column("category", separators="| ")
    counts = Counter(cells)
    for mark in _LIST_SEPARATORS:
        if not any(mark in cell for cell in counts):
            continue
        values: Counter[str] = Counter()
        for cell, count in counts.items():
            values.update(dict.fromkeys(_parts_of(cell, separators), count))
        if _are_lists(values, mark, is_named_so and mark != "/"):
            separators += mark
    return Column("category", separators=separators)


def _parts_of(cell: str, separators: str) -> list[str]:
    """Split a cell, and keep any line breaks within its parts."""
    return [part.strip() for part in re.split(f"[{re.escape(separators)}]", cell) if part.strip()]


def _are_lists(values: Counter[str], mark: str, is_named_so: bool) -> bool:
    """Tell whether a mark sets categories apart. The parts of "Pots, Pans" never come apart."""
    parts_of = {value: values_in(value, mark) for value in values}
    companies = Counter(part for parts in parts_of.values() for part in parts)
    split = [value for value, parts in parts_of.items() if len(parts) > 1]
    if not split:
        return False
    are_apart = [companies[part] > 1 for value in split for part in parts_of[value]]
    if is_named_so:
        # Where nothing repeats, there is only the name to go by.
        return bool(np.mean(are_apart) >= _LEAST_APART or all(values[one] == 1 for one in split))
    # "Poe, Ann" and "Oak, Inc." have parts that repeat too, but each keeps its place.
    firsts = {parts[0] for parts in parts_of.values() if parts}
    others = {part for parts in parts_of.values() for part in parts[1:]}
    has_fixed_places = len(firsts & others) < _LEAST_MOVING * len(others)
    if mark == "," and has_fixed_places and max(map(len, parts_of.values())) == 2:
        return False
    return len(companies) < len(values) or bool(np.mean(are_apart) > 0.9)
