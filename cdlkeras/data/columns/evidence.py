"""Scores each column as the user, the item or the time, by its name and by its values."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cdlkeras.data.columns.values import clean_id, read_times
from cdlkeras.data.formats.names import candidates, is_no_id, look_of, name_fit, words_of
from cdlkeras.data.formats.table import Table
from cdlkeras.errors import CDLError, examples

Scores = dict[str, float]  # by column. About 1 for a plain name, and 0 for no candidate.

_ROWS_TO_COMPARE, _ROWS_OF_TIMES, _MOST_COLUMNS = 200_000, 500, 300
_ROWS_TO_REPEAT = 100
_CLOSE = 0.12
_MOST_STAFF, _CROWD = 30, 20
_DAY, _LONG_BEFORE = 86_400, 60
_NOT_THE_ACT = re.compile(
    r"\b(ship|deliver|dispatch|due|required|estimat|expir|updat|modif|cancel|refund|return|receiv"
    r"|(up)?load|server|ingest|sync|birth|sign ?up|regist|join|first|previous|releas|publi)"
)
_AMOUNT = re.compile(r"\b(price|cost|total|amount|discount|tax|year|age|position|rank|index)s?$")
_CLOCK = re.compile(r"\d\d?(:\d\d){1,2}(\.\d+)?( ?[ap]m)?", re.IGNORECASE)
_BARE_CLOCK, _NUMBERS_TO_TELL_A_CLOCK = re.compile(r"([01]?\d|2[0-3])?[0-5]?\d(?<![6-9]\d)"), 30
_OF_A_VARIANT = re.compile(r"\b(sku|ean|upc|barcode)$")
_OCCASION = re.compile(
    r"^(order|cart|basket|invoice|transaction|review|event|row|line)? ?(id|no|number)?$"
)


def chosen(table: Table, role: str, scores: Scores, flag: str | None = None) -> str | None:
    """The best candidate. A close rival that would be read differently is named."""
    best, *others = sorted(scores, key=lambda name: -scores[name]) or [""]
    if scores.get(best, 0) <= 0:
        return None
    advice = f"--{flag or role}-column"
    for rival in (x for x in others if scores[x] > max(scores[best] - _CLOSE, 0)):
        if share_that_varies(table, best, rival) == share_that_varies(table, rival, best) == 0:
            continue  # they name the same things
        if scores[rival] == scores[best]:
            raise CDLError(
                f"{table.name}: the {role} could be in {best!r} or {rival!r}. "
                f"Choose one with {advice}."
            )
        table.warn(
            f"the {role} is read from {best!r}, but could be in {rival!r}. Say which with {advice}."
        )
        break
    return best


def missing(table: Table, role: str, flag: str | None = None) -> CDLError:
    if len(table.columns) == 1:
        return CDLError(
            f"{table.name} reads as one column, such as "
            f"{examples(table.sample(next(iter(table.columns))), 1)}. "
            "If a character splits its fields, name that with --delimiter."
        )
    joining = " If another table has it, give the folder or file that holds both, to be joined."
    return CDLError(
        f"{table.name}: cannot tell which column holds the {role}. The columns are "
        f"{examples(table.columns, 20)}. Name it with --{flag or role}-column."
        + joining
        * (role in ("user", "item"))
    )


def share_that_varies(table: Table, column: str, within: str) -> float:
    """Of the values of `within` with several rows, the share whose `column` differs; or NaN."""
    keys, values = (
        table.distinct(name, _ROWS_TO_COMPARE)[1].astype(np.int64) for name in (within, column)
    )
    repeated = np.bincount(keys) > 1
    kinds = np.bincount(np.unique(keys << 32 | values) >> 32)
    return float(np.mean(kinds[repeated] > 1)) if repeated.any() else np.nan


def _follows(table: Table, column: str, other: str) -> bool:
    return not share_that_varies(table, column, other) > 0


def _filled(table: Table, column: str) -> float:
    return float(np.mean([not is_no_id(cell) for cell in table.sample(column, blanks=True)]))


def _by_name(table: Table, role: str, free: Sequence[str]) -> Scores:
    """Without a header, by place. A date is never an id."""
    free = [x for x in free[:_MOST_COLUMNS] if x not in table.nested]
    if not table.has_header:
        free = [name for name in free if look_of(table.sample(name)) != "date"]
        return {name: 1 if name == free[0] else 0.1 for name in free}
    fits = {name: fit for name in free if (fit := name_fit(role, name))}
    return {name: fit for name, fit in fits.items() if look_of(table.sample(name)) != "date"}


def user_scores(table: Table, free: Sequence[str]) -> Scores:
    """The most lasting id that is mostly filled in."""
    scores = _by_name(table, "user", free)
    if len(scores) < 2 or not table.has_header:
        return scores
    counts = {name: len(table.distinct(name, _ROWS_TO_COMPARE)[0]) for name in scores}
    filled, named = {name: _filled(table, name) for name in scores}, dict(scores)
    occasions = [x for x in free[:_MOST_COLUMNS] if _OCCASION.match(words_of(x))]
    for name in scores:
        # One value for all is the shop's own. Far fewer than a rival's are groups, and no people,
        # unless the rival lasts for one order only.
        outlasts = (
            counts[name] < counts[x]
            and _follows(table, name, x)
            and (counts[x] / 2 <= counts[name] or any(_follows(table, y, x) for y in occasions))
            for x in scores
            if named[x] > named[name] >= 0.8 and filled[name] >= filled[x]
        )
        scores[name] += 0.35 * any(outlasts) + 0.01 * words_of(name).endswith("id")
        # A handful beside a crowd are the staff, whom some systems call their users.
        crowds = (x for x in scores if named[x] > 0.5 and counts[x] > _CROWD * counts[name])
        scores[name] *= 0.5 if counts[name] <= _MOST_STAFF and any(crowds) else 1
        scores[name] *= 0.3 if filled[name] < 0.5 or counts[name] == 1 < max(counts.values()) else 1
    return scores


def item_scores(table: Table, free: Sequence[str], items: Collection[str]) -> Scores:
    """By name, and above all by how well the values match those of the item table."""
    scores = _by_name(table, "item", free)
    for name in scores if len(scores) > 1 and table.has_header else ():
        scores[name] -= 0.02 * bool(_OF_A_VARIANT.search(words_of(name)))
        scores[name] *= 0.5 if _filled(table, name) < 0.5 or _numbers_rows(table, name) else 1
    for name in free[:_MOST_COLUMNS] if items else ():
        cells = [] if name in table.nested else table.sample(name)
        if not (matching := [cell for cell in cells if clean_id(cell) in items]):
            continue
        share = len(matching) / len(cells) * _filled(table, name)
        if scores.get(name, 0) < 0.3:
            # Any small numbers match ids that count from 1, but only ids are as varied as those.
            variety = len({*matching}) / min(len(items), len(cells) / 2)
            share *= min(3 * variety, 1) * _may_be_ids(table, name)
        if share > 0.2 or name in scores:
            scores[name] = scores.get(name, 0) + 1.5 * share
    left = [name for name in free if name not in table.nested]
    if not scores and len(left) == 1 and look_of(table.sample(left[0])) != "date":
        return {left[0]: 0.1}
    return scores


def _numbers_rows(table: Table, name: str) -> bool:
    """A row's own id never comes again, and its place in an order goes 1, 2, 3, 1, 2, 1."""
    values, codes = table.distinct(name, _ROWS_TO_COMPARE)
    counting = np.all((codes[1:] == codes[:-1] + 1) | (codes[1:] == 0))
    restarts = str(values[0]) in ("0", "1") and np.sum(codes == 0) > 5
    return bool(len(values) == len(codes) >= _ROWS_TO_REPEAT or (counting and restarts))


def _may_be_ids(table: Table, name: str) -> float:
    """1, less for a plain "id", which is mostly the row's own; 0 for what has another meaning."""
    words, roles = words_of(name.rpartition(".")[2]), ("user", "time", "count", "rating", "span")
    if _AMOUNT.search(words) or any(name_fit(role, name) for role in roles):
        return 0
    if table.has_header and _numbers_rows(table, name):
        return 0
    if table.has_header and _OCCASION.match(words):
        return 0.25 * (words == "id") * (1 + ("." in name))
    return 0 if look_of(table.sample(name)) == "date" else 1


def _are_times_of_day(cells: Sequence[str]) -> bool:
    """Such as 16:31 or 1631, which order nothing. Other numbers soon end in 60 or more."""
    bare = sum(len(cell) > 2 for cell in {*cells}) >= _NUMBERS_TO_TELL_A_CLOCK
    return all(_CLOCK.fullmatch(x) or (bare and _BARE_CLOCK.fullmatch(x)) for x in cells)


def time_scores(table: Table, free: Sequence[str], ids: Sequence[str]) -> Scores:
    """When the user acted: not what followed from it, nor when they or the item first came.

    `ids` are the columns of the user and the item.
    """
    spans, scores = candidates("count", free) + candidates("span", free), {}
    for name in (x for x in free[:_MOST_COLUMNS] if x not in spans and not name_fit("status", x)):
        fit = name_fit("time", name) or name_fit("date", name)
        look, is_act = look_of(cells := table.sample(name)), not _NOT_THE_ACT.search(words_of(name))
        long = look == "number" and all(len(re.split("[.,]", cell)[0]) > 6 for cell in cells)
        if fit or not table.has_header or "date" in words_of(name).split():
            possible = look == "date" or long or (fit and look != "nothing")
        else:
            varies = (share_that_varies(table, name, own) > 0 for own in ids)
            possible = look == "date" and is_act and all(varies)
        if possible and not _are_times_of_day(cells):
            plain = is_act and look in ("number", "date")
            scores[name] = (1 if plain else 0.3) * _filled(table, name) + 0.01 * fit
    if len(scores) < 2:
        return scores
    days, head = {}, replace(table, columns={x: table.columns[x][:_ROWS_OF_TIMES] for x in scores})
    for name in scores:
        with suppress(CDLError):
            days[name] = read_times(head, name) / _DAY
    days = {name: own for name, own in days.items() if np.fmax.reduce(own) > 1000}
    for name, own in days.items():
        # The finest is best, of those on the earliest day that is not long before the others.
        gaps = [np.floor(own) - np.floor(x) for n, x in days.items() if scores[n] >= 0.5]
        later = any(np.mean((gap > 0) & (gap < _LONG_BEFORE)) > 0.3 for gap in gaps)
        earlier = any(np.mean(gap <= -_LONG_BEFORE) > 0.5 for gap in gaps)
        scores[name] += 0.3 - 0.25 * (later or earlier)
        scores[name] += 0.03 * len(np.unique(own)) / len(own) + 0.02 * np.mean(own % 1 > 0)
    return scores
