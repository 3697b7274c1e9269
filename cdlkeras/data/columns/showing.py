"""Shows some cells of each column as they were written and as they were read, for `inspect`."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from itertools import islice

import numpy as np

from cdlkeras.data.attributes.column import Column
from cdlkeras.data.content import Content
from cdlkeras.data.times import are_seconds
from cdlkeras.errors import examples

_SHOWN = 3
_LONGEST = 40


def _cut(cell: str) -> str:
    return repr(cell if len(cell) <= _LONGEST else cell[: _LONGEST - 1] + "…")


def _as_number(number: float) -> str:
    return f"{number:.10g}" if number == round(number) else f"{number:.7g}"


def _as_date(seconds: float) -> str:
    try:
        return datetime.fromtimestamp(seconds, UTC).isoformat(" ")[:19].removesuffix(" 00:00:00")
    except (ValueError, OverflowError, OSError):
        return _as_number(seconds)


def _some(count: int, total: int, what: str) -> str:
    return f"; {count:,} of {total:,} {what}" if count else ""


def of_numbers(name: str, role: str, numbers: np.ndarray, cell_at: Callable[[int], str]) -> str:
    """Show the least, a middling and the greatest number, among which a mistake stands out."""
    known = np.flatnonzero(np.isfinite(numbers))
    if not len(known):
        return f"{name!r}, {role}: none was read"
    is_date = role == "a date" or (role == "the time" and are_seconds(numbers[known[:10_000]]))
    spell = _as_date if is_date else _as_number
    some = known[:: 1 + len(known) // 1000]
    middle = some[np.argsort(numbers[some])[len(some) // 2]]
    rows = [known[numbers[known].argmin()], middle, known[numbers[known].argmax()]]
    read = dict.fromkeys(
        f"{_cut(cell_at(int(row)))} is {spell(float(numbers[row]))}" for row in rows
    )
    span = " to ".join(spell(float(numbers[row])) for row in rows[::2])
    lacking = _some(len(numbers) - len(known), len(numbers), "without a value")
    return f"{name!r}, {role}: {', '.join(read)}; from {span}{lacking}"


def of_names(name: str, role: str, cells: Sequence[str]) -> str:
    """Show the commonest cells."""
    return f"{name!r}, {role}: {_commonest(Counter(cells))}"


def of_ids(name: str, role: str, ids: Sequence[str]) -> str:
    """Show the first ids, and their number."""
    return f"{name!r}, {role}: {examples(ids)}; {len(ids):,} distinct"


def of_items(content: Content) -> Iterator[str]:
    """Yield a line for each column that the items have."""
    columns = content.attributes.columns
    for name in content.columns:
        if name not in columns:
            yield _of_text(name, content)
    for name, column in columns.items():
        cells = content.attributes.cells[name][: content.described]
        line = (
            _of_ordered(name, column, cells)
            if column.is_ordered
            else _of_values(name, column, cells)
        )
        yield line + ("; not learned from" if column.left_out else "")
    for name, cells in content.attributes.cells.items():
        if name not in columns and name not in content.columns:
            yield f"{name!r}, not used: {', '.join(map(_cut, islice(filter(None, cells), _SHOWN)))}"
    for name in content.tag_columns:
        start = f"{name}="
        tags = (tag for own in content.filled("labels") for tag in own if tag.startswith(start))
        yield f"{name!r}, tags: {_commonest(Counter(tag.removeprefix(start) for tag in tags))}"


def _of_text(name: str, content: Content) -> str:
    def filled() -> Iterator[str]:
        for text, layout in zip(content.filled("texts"), content.filled("layouts"), strict=True):
            start = 0
            for column, length in layout:
                if column == name and length:
                    yield text[start : start + length]
                    break
                start += length + bool(length)

    role = "the title" if name == content.columns[0] else "text"
    blank = len(content) - sum(1 for _ in filled())
    shown = ", ".join(map(_cut, islice(filled(), _SHOWN)))
    return f"{name!r}, {role}: {shown}{_some(blank, len(content), 'blank')}"


def _of_ordered(name: str, column: Column, cells: Sequence[str]) -> str:
    numbers = column.numbers(cells)
    role = f"a {column.kind}" + (f" in {column.unit}" if column.unit else "")
    unread = [cells[row] for row in np.flatnonzero(np.isnan(numbers)).tolist() if cells[row]]
    line = of_numbers(name, role, numbers, cells.__getitem__)
    such_as = f" ({examples(dict.fromkeys(unread))})" if unread else ""
    return f"{line}; {len(unread):,} could not be read{such_as}"


def _of_values(name: str, column: Column, cells: Sequence[str]) -> str:
    distinct = Counter(filter(None, cells))
    blank = _some(len(cells) - distinct.total(), len(cells), "blank")
    if column.kind == "picture":
        return f"{name!r}, pictures: {examples(distinct)}{blank}"
    counts: Counter[str] = Counter()
    for cell, count in distinct.items():
        counts.update(dict.fromkeys(column.values(cell).values(), count))
    # The cells with the most parts show best how it was split.
    shown = sorted(islice(distinct, 1000), key=lambda cell: -len(column.values(cell)))[:2]
    read = [
        f"{_cut(cell)} is {' + '.join(map(_cut, values[:6]))}; "
        for cell in shown
        if (values := [*column.values(cell).values()]) != [cell]
    ]
    return f"{name!r}, categories: {''.join(read)}{_commonest(counts)}{blank}"


def _commonest(counts: Counter[str]) -> str:
    top = ", ".join(f"{_cut(value)} ({count:,})" for value, count in counts.most_common(_SHOWN))
    return f"{len(counts):,} distinct, most often {top}"
