"""Event types and order statuses: which rows are likes, and how much each weighs."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from cdlkeras.data.formats.names import candidates, is_blank, words_of
from cdlkeras.data.formats.table import Table, cell_text
from cdlkeras.errors import CDLError, examples

MAX_KINDS = 40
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
    r"|charge ?back|fraud|unavailable|storn|annul|rembours|reembols|отмен)"
)


def default_weight(kind: str) -> float:
    words = words_of(kind)
    return -1.0 if _AGAINST.search(words) else 0.0 if _NEUTRAL.search(words) else 1.0


def weight_of(kind: str, given: Mapping[str, float]) -> float:
    weights = {name.casefold(): weight for name, weight in given.items()}
    return weights.get(kind.casefold(), default_weight(kind))


def look_like_events(cells: Sequence[str]) -> bool:
    kinds = {words_of(cell) for cell in cells}
    known = sum(
        any(p.search(kind) for p in (_AGAINST, _NEUTRAL, _FOR))
        for kind in kinds
        if kind.count(" ") < 3
    )
    return 1 < len(kinds) <= MAX_KINDS and known > max(len(kinds) / 2, 1)


def read_events(
    table: Table, column: str, given: Mapping[str, float], remembered: Mapping[str, float]
) -> np.ndarray:
    """Each row's weight: above 0 for a like, 0 for a row to pass over, below 0 for a dismissal."""
    cells, codes = table.distinct(column)
    kinds = [cell_text(cell).casefold() for cell in cells]
    given = {k.casefold(): w for k, w in given.items()}
    if given and not given.keys() & set(kinds):
        raise CDLError(
            f"{table.name}: the column {column!r} has no event {examples(given)}. "
            f"It has {examples(dict.fromkeys(kinds), 10)}."
        )
    weights = [weight_of(kind, {**remembered, **given}) for kind in kinds]
    counts, meanings = np.bincount(codes), []
    for index in np.argsort(-counts, kind="stable")[:12]:
        weight = weights[index]
        meaning = f"weigh {weight:g}" if weight > 0 else "only seen" if weight else "not used"
        meanings.append(f"{counts[index]:,} {kinds[index][:30]!r} {meaning}")
    table.notes.append(f"events (--events NAME=WEIGHT): {', '.join(meanings)}")
    if lacking := given.keys() - set(kinds):
        table.warn(f"no row has the event {examples(sorted(lacking))}. Check --events.")
    return np.array(weights, np.float32)[codes]


def _called_off(table: Table, column: str) -> np.ndarray:
    """By a status's words; or by a flag or a date, under a name such as "cancelled_at"."""
    cells, codes = table.distinct(column)
    texts = [cell_text(cell).casefold() for cell in cells]
    if _CALLED_OFF.search(words_of(column)) and not words_of(column).endswith(("status", "state")):
        return np.array(
            [not is_blank(x) and x not in ("0", "false", "no", "n", "f") for x in texts]
        )[codes]
    off = np.array([bool(_CALLED_OFF.search(words_of(x))) for x in texts])[codes]
    # Some shops give the status only on an order's first line.
    orders = table.distinct(next(iter(table.columns)))[1]
    repeats = np.array([not x for x in texts])[codes] & (np.diff(orders, prepend=-1) == 0)
    return off[np.maximum.accumulate(np.where(repeats, 0, np.arange(len(off))))]


def status_columns(table: Table, free: Sequence[str]) -> list[str]:
    """Those that call some rows off, such as an order's status and its payment's."""
    named = [name for name in free if candidates("status", [name])] if table.has_header else []
    return [name for name in named if _called_off(table, name).any()]


def leave_out_called_off(table: Table, columns: Sequence[str]) -> None:
    for name in columns:
        what = f"cancelled, failed or refunded row(s), by {name!r} (--status-column)"
        table.leave_out(_called_off(table, name), what)
