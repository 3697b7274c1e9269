"""Event types and order statuses: which rows are likes, and how much each weighs."""

import re
import shlex
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cdlkeras.data.columns.event_names import Meaning, meaning_of
from cdlkeras.data.formats.names import candidates, is_blank, look_of, words_of
from cdlkeras.data.formats.table import MANY_ROWS, Table, cell_text
from cdlkeras.errors import CDLError, examples

_NOT_SET = ("0", "false", "no", "n", "f")
_CALLED_OFF = re.compile(
    r"(?<!partially )(?<!not )\b(cancel|fail|refund|void|declin|denied|reject|returned|bounced"
    r"|withdr[ae]w|(un|de|dis)(regist|enrol)|dropped|drop ?out"
    r"|charge ?back|fraud|unavailable|storn|annul|rembours|reembols|отмен)"
)


class Events(NamedTuple):
    """Each row's event: its weight, which is below 0 against the item, its `Kind` and `Force`."""

    weights: np.ndarray
    kinds: np.ndarray
    forces: np.ndarray

    @classmethod
    def of(cls, meanings: Sequence[Meaning], codes: np.ndarray) -> "Events":
        """Give each row the meaning that its code names."""
        return cls(
            np.array([meaning.weight for meaning in meanings], np.float32)[codes],
            np.array([meaning.kind for meaning in meanings], np.int8)[codes],
            np.array([meaning.force for meaning in meanings], np.int8)[codes],
        )


def read_events(
    table: Table, column: str, given: Mapping[str, float], remembered: Mapping[str, float]
) -> tuple[list[Meaning], np.ndarray]:
    """Find the meaning of each distinct event, and each row's among them."""
    cells, codes = table.distinct(column)
    names = [cell_text(cell) or "(blank)" for cell in cells]
    folded_names = [name.casefold() for name in names]
    given = {name.casefold(): weight for name, weight in given.items()}
    if given and not given.keys() & set(folded_names):
        raise CDLError(
            f"{table.name}: the column {column!r} has no event {examples(given)}. "
            f"It has {examples(dict.fromkeys(folded_names), 10)}."
        )
    meanings = [meaning_of(name, {**remembered, **given}) for name in names]
    counts = np.bincount(codes)
    commonest = np.argsort(-counts, kind="stable").tolist()
    accounts = {
        index: f"{counts[index]:,} {folded_names[index][:30]!r} {meanings[index].in_words()}"
        for index in commonest
    }
    table.notes.append(f"events (--events NAME=WEIGHT): {', '.join([*accounts.values()][:12])}")

    is_many = sum(counts[[meaning.is_in_vain for meaning in meanings]]) > MANY_ROWS * len(codes)
    doubts = {
        "some events' names are not understood": lambda meaning: not meaning.is_plain,
        "many events say that nothing happened": lambda meaning: is_many and meaning.is_in_vain,
    }
    for doubt, applies in doubts.items():
        doubtful = [index for index in commonest if applies(meanings[index])][:8]
        if doubtful:
            flags = (f"{folded_names[index][:30]}={meanings[index].weight:g}" for index in doubtful)
            table.warn(
                f"{doubt}: {', '.join(accounts[index] for index in doubtful)}. If that is right, "
                f"give --events {shlex.join(flags)}. A weight of 1 is a like, 0 passes over the "
                "row, and -1 is a dislike."
            )
    lacking = given.keys() - set(folded_names)
    if lacking:
        table.warn(f"no row has the event {examples(sorted(lacking))}. Check --events.")
    return meanings, codes


def _called_off(table: Table, column: str) -> np.ndarray:
    """Mark rows by their status; or by a flag or a date, under a name such as "cancelled_at"."""
    cells, codes = table.distinct(column)
    texts = [cell_text(cell).casefold() for cell in cells]
    name = words_of(column)
    # Dates that most rows lack, in a column that is said to be the status, can mean nothing else.
    holds_some_dates = any(map(is_blank, texts)) and look_of(texts[:1000]) == "date"
    if not name.endswith(("status", "state")) and (_CALLED_OFF.search(name) or holds_some_dates):
        has_a_day_0 = "date" in name.split() and any(map(is_blank, texts))
        is_set = [not is_blank(text) and (has_a_day_0 or text not in _NOT_SET) for text in texts]
        return np.array(is_set)[codes]
    is_off = np.array([bool(_CALLED_OFF.search(words_of(text))) for text in texts])[codes]

    # Some shops give the status only on an order's first line.
    _, orders = table.distinct(next(iter(table.columns)))
    has_no_status = np.array([not text for text in texts])[codes]
    follows_line_above = has_no_status & (np.diff(orders, prepend=-1) == 0)
    deciding_row = np.maximum.accumulate(np.where(follows_line_above, 0, np.arange(len(is_off))))
    return is_off[deciding_row]


def status_columns(table: Table, free: Sequence[str]) -> list[str]:
    """Find the columns that call some rows off, such as an order's and a payment's status."""
    named = [name for name in free if candidates("status", [name])] if table.has_header else []
    return [name for name in named if _called_off(table, name).any()]


def warn_if_idle(table: Table, column: str) -> None:
    """Say so if a column that was given as the status calls no row off."""
    if not _called_off(table, column).any():
        table.warn(
            f"--status-column {column!r} changes nothing: none of its values "
            f"({examples(dict.fromkeys(table.sample(column)), 5)}) says that a row was called off. "
            f"To leave out some, give --event-column {column!r} --events VALUE=0."
        )


def leave_out_called_off(table: Table, columns: Sequence[str], is_guess: bool) -> None:
    """Drop the rows that any of these columns calls off, and say so."""
    for name in columns:
        what = f"cancelled, failed or refunded row(s), by {name!r} (--status-column)"
        remedy = f"If that is right, give --status-column {name!r}; if not, --status-column none."
        table.leave_out(_called_off(table, name), what, remedy if is_guess else None)
