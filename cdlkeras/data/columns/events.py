"""Event types and order statuses: which rows are likes, and how much each weighs."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from cdlkeras.data.formats.names import candidates, is_blank, look_of, words_of
from cdlkeras.data.formats.table import Table, cell_text
from cdlkeras.errors import CDLError, examples

MAX_KINDS = 40
_NOT_SET = ("0", "false", "no", "n", "f")
_AGAINST = re.compile(
    r"\b(dislik|un(lik|fav|sav|follow|subscrib|star|bookmark)|down ?vot|skip|hid(e|den)"
    r"|block|remov|delet"
    r"|return|refund|cancel|void|reject|dismiss|report|hat(e|ed)\b|negative"
    r"|not? (interest|lik|relevant|recommend)"
    r"|thumbs? ?down|swipe left)"
)
_NEUTRAL = re.compile(r"\b(impression|shown|displayed|expos)")
_FOR = re.compile(
    r"\b(lik|lov|view|pv|click|cart|purchas|buy|bought|order|paid|transaction|play|listen|watch|read|fav"
    r"|sav|shar|bookmark|comment|follow|download|rat(e|ing)|up ?vot|thumbs? ?up|positive"
    r"|wish(list)?|favou?rit)(e|e?s|p?e?d|ing)?\b"
)


_CALLED_OFF = re.compile(
    r"(?<!partially )(?<!not )\b(cancel|fail|refund|void|declin|denied|reject|returned"
    r"|withdr[ae]w|(un|de|dis)(regist|enrol)|dropped|drop ?out"
    r"|charge ?back|fraud|unavailable|storn|annul|rembours|reembols|отмен)"
)


def default_weight(kind: str) -> float:
    """Weigh an event by its name: -1 if it speaks against the item, 0 if it says nothing, or 1."""
    words = words_of(kind)
    if _AGAINST.search(words):
        return -1.0
    return 0.0 if _NEUTRAL.search(words) else 1.0


def weight_of(kind: str, given: Mapping[str, float]) -> float:
    """Look up an event's given weight, in any case, or else its default."""
    weights = {name.casefold(): weight for name, weight in given.items()}
    return weights.get(kind.casefold(), default_weight(kind))


def look_like_events(cells: Sequence[str]) -> bool:
    """Tell whether the cells are a few kinds, most of which are names of events."""
    kinds = {words_of(cell) for cell in cells}
    short_kinds = [kind for kind in kinds if kind.count(" ") < 3]
    known = sum(
        any(pattern.search(kind) for pattern in (_AGAINST, _NEUTRAL, _FOR)) for kind in short_kinds
    )
    return 1 < len(kinds) <= MAX_KINDS and known > max(len(kinds) / 2, 1)


def read_events(
    table: Table, column: str, given: Mapping[str, float], remembered: Mapping[str, float]
) -> np.ndarray:
    """Weigh each row: above 0 for a like, 0 for a row to pass over, below 0 for a dismissal."""
    cells, codes = table.distinct(column)
    kinds = [cell_text(cell).casefold() for cell in cells]
    given = {name.casefold(): weight for name, weight in given.items()}
    if given and not given.keys() & set(kinds):
        raise CDLError(
            f"{table.name}: the column {column!r} has no event {examples(given)}. "
            f"It has {examples(dict.fromkeys(kinds), 10)}."
        )
    weights = [weight_of(kind, {**remembered, **given}) for kind in kinds]
    counts = np.bincount(codes)
    meanings = [
        f"{counts[index]:,} {kinds[index][:30]!r} {_meaning(weights[index])}"
        for index in np.argsort(-counts, kind="stable")[:12]
    ]
    table.notes.append(f"events (--events NAME=WEIGHT): {', '.join(meanings)}")
    lacking = given.keys() - set(kinds)
    if lacking:
        table.warn(f"no row has the event {examples(sorted(lacking))}. Check --events.")
    return np.array(weights, np.float32)[codes]


def _meaning(weight: float) -> str:
    if weight > 0:
        return f"weigh {weight:g}"
    return "only seen" if weight else "not used"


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


def leave_out_called_off(table: Table, columns: Sequence[str]) -> None:
    """Drop the rows that any of these columns calls off, and say so."""
    for name in columns:
        what = f"cancelled, failed or refunded row(s), by {name!r} (--status-column)"
        table.leave_out(_called_off(table, name), what)
