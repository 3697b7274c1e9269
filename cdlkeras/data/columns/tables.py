"""Among the tables of one source: those of the interactions, joined if need be, and the items'."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np

from cdlkeras.data.columns import item_roles
from cdlkeras.data.columns.values import clean_id, read_ids
from cdlkeras.data.formats.names import candidates, name_fit, plain, words_of
from cdlkeras.data.formats.sources import Entry, Source, cannot_tell
from cdlkeras.data.formats.table import Table
from cdlkeras.data.options import ReadOptions
from cdlkeras.errors import CDLError, examples

_OF_INTERACTIONS = re.compile(
    r"rating|interaction|event|like|order|review|purchase|sale|\.data|\.inter", re.I
)
_MOST_TABLES = 200


class Join(NamedTuple):
    """Each row of `lines` names one of `parents`."""

    lines: Entry
    column: str
    parents: Entry
    key: str


def _fit(table: Table, role: str, options: ReadOptions) -> float:
    if given := getattr(options, f"{role}_column"):
        return float(given.isdecimal() or plain(given) in map(plain, table.columns))
    return max(name_fit(role, name) for name in table.columns)


def holds_items(table: Table) -> bool:
    if table.has_header:
        return not any(name_fit("user", name) for name in table.columns)
    second = table.sample(list(table.columns)[:2][-1])
    return sum(" " in cell for cell in second) > len(second) / 2


def _merit(entry: Entry, options: ReadOptions) -> float:
    """As a table of interactions."""
    if not (table := entry.head) or len(table.columns) < 2:
        return 0
    if not table.has_header:
        sure = 0.0 if holds_items(table) else 1.0
    else:
        listed = table.nested or candidates("items", list(table.columns))
        item = 1 if listed else _fit(table, "item", options)
        sure = (_fit(table, "user", options) > 0.3) * (3.6 + item if item > 0.4 else 0.5)
    others = sum(
        bool(candidates(role, list(table.columns))) for role in ("rating", "count", "event")
    )
    return sure and sure + others + bool(_OF_INTERACTIONS.search(os.path.basename(entry.name)))


def _best(entries: Sequence[Entry], merits: Sequence[float], what: str) -> Entry:
    """Files that tie may be a training and a test set."""
    rivals = [entry for entry, merit in zip(entries, merits, strict=True) if merit == max(merits)]
    if len(rivals) > 1 and not (max(merits) and rivals[0].leads):
        raise cannot_tell(what, rivals)
    return rivals[0]


def _references_to(entry: Entry) -> set[str]:
    """What other tables would call its id: "order_id" or "order" for that of "shop_orders"."""
    words = words_of(os.path.basename(entry.name).partition(".")[0]).split()
    ends = ("".join(words[first:]) for first in range(len(words)))
    nouns = {noun for end in ends for noun in (end, end.removesuffix("s"))}
    return {name for noun in nouns for name in (noun, f"{noun}id", f"id{noun}")}


def _links(lines: Entry, parents: Entry) -> list[Join]:
    """By a name that they share, or one that refers to the parents' own id."""
    assert lines.head and parents.head
    keys = [x for x in parents.head.columns if re.search("^id|(id|no|number|key|code)$", plain(x))]
    references = _references_to(parents)
    own = next((x for x in keys if plain(x) in {"id", *references}), keys[0] if keys else None)
    return [
        Join(lines, column, parents, key)
        for key in keys
        for column in lines.head.columns
        if (plain(column) == plain(key) != "id" or (key == own and plain(column) in references))
        and len({*(cells := parents.head.sample(key))}) == len(cells) > 0
    ]


def _join_for(entries: Sequence[Entry], options: ReadOptions) -> Join | None:
    """Orders, which have the user, and their lines, which have the item; or the other way round."""
    roles = {
        x: {r for r in ("user", "item") if _fit(x.head, r, options) > 0.5}
        for x in entries
        if x.head
    }
    halves = [entry for entry, own in roles.items() if len(own) == 1][:_MOST_TABLES]
    joins = [
        join for a, b in permutations(halves, 2) if roles[a] != roles[b] for join in _links(a, b)
    ]
    return max(
        joins,
        key=lambda x: sum(
            bool(_OF_INTERACTIONS.search(os.path.basename(own.name)))
            for own in (x.lines, x.parents)
        ),
        default=None,
    )


def _joined(lines: Table, column: str, parents: Table, key: str) -> Table:
    ids, codes = read_ids(parents, key, blanks=True)
    if len(ids) < len(parents):
        row = int(np.argmax(codes != np.arange(len(codes))))
        raise parents.error(
            row,
            f"{key!r} holds {ids[codes[row]]!r} again, so {lines.name} cannot be joined to it. "
            "Keep one row for each.",
        )
    rows_by_id = {id: row for row, id in enumerate(ids) if id}
    wanted, codes = read_ids(lines, column, blanks=True)
    rows = np.array([rows_by_id.get(id, -1) for id in wanted])[codes]
    lines.leave_out(rows < 0, f"row(s) whose {column!r} is not in {parents.name}")
    taken = replace(parents, columns={x: own for x, own in parents.columns.items() if x != key})
    prefix = os.path.basename(parents.name).partition(".")[0]
    for name, cells in taken.repeated(rows[rows >= 0]).items():
        lines.columns[f"{prefix}.{name}" if name in lines.columns else name] = cells
    lines.notes += [f"joined with {parents.name} on {column!r}", *parents.notes]
    lines.nested = {*lines.nested, *parents.nested}
    return lines


def _table(entry: Entry) -> Table:
    table = entry.whole()
    assert isinstance(table, Table)
    return table


def interactions_in(entries: Sequence[Entry], options: ReadOptions) -> tuple[Source, list[Entry]]:
    """And the tables that are left."""
    if len(entries) == 1:
        return entries[0].whole(), []
    merits, join = [_merit(entry, options) for entry in entries], _join_for(entries, options)
    best = entries[int(np.argmax(merits))]
    # Orders with their lines come before a table such as a cart, whose name promises less,
    # and before a handful of reviews.
    if join and (
        max(merits) < 4
        or not _OF_INTERACTIONS.search(os.path.basename(best.name))
        or 10 * len(best.head or ()) < len(join.lines.head or ())
    ):
        used = [join.lines, join.parents]
        table = _joined(_table(join.lines), join.column, _table(join.parents), join.key)
    else:
        if not max(merits):
            raise cannot_tell("the interactions", entries)
        table = _table((used := [_best(entries, merits, "the interactions")])[0])
    others = [entry for entry in entries if entry not in used]
    table = _with_lasting_user(table, used[-1], others) if not options.user_column else table
    if others:
        names = examples((os.path.basename(entry.name) for entry in others), 10)
        table.notes.append(f"beside it are {names}; to read one, name it as {others[0].name}")
    return table, others


def _with_lasting_user(table: Table, entry: Entry, others: Sequence[Entry]) -> Table:
    """Some shops make a customer for each order, and their table says who is the same person."""
    for join in (join for other in others if other.head for join in _links(entry, other)):
        assert join.parents.head
        ids = [name for name in join.parents.head.columns if name_fit("user", name) >= 0.8]
        if join.key in ids and len(ids) > 1:
            people = _table(join.parents)
            with suppress(CDLError):
                known = {*read_ids(people, join.key, blanks=True).ids}
                if known.issuperset(read_ids(table, join.column, blanks=True).ids):
                    return _joined(
                        table,
                        join.column,
                        replace(people, columns={x: people.columns[x] for x in ids}),
                        join.key,
                    )
    return table


def items_in(entries: Sequence[Entry], pairs: Source | None) -> Entry | None:
    """The table that has words about the things that the interactions name."""
    names = (
        [x for x in pairs.columns if name_fit("item", x) > 0.4] if isinstance(pairs, Table) else []
    )
    values = (
        {clean_id(x) for name in names for x in pairs.sample(name)}
        if isinstance(pairs, Table)
        else set()
    )

    def merit(entry: Entry) -> float:
        if not (table := entry.head) or not (ids := item_roles.id_candidates(table)):
            return 0
        cells = table.sample(ids[0])
        if not (
            holds_items(table)
            or (table.has_header and len({*cells}) == len(cells) and name_fit("item", ids[0]))
        ):
            return 0
        titled = sum(bool(candidates(role, list(table.columns))) for role in ("title", "text"))
        if not (titled or item_roles.text_columns(table, ids[0], (), ReadOptions())):
            return 0
        references = _references_to(entry)
        meant = {*map(plain, names)} & (references | {*map(plain, ids)})
        by_name = 3 if meant else 2 * any(name_fit("item", x) > 0.7 for x in references)
        matching = any(values.intersection(map(clean_id, table.sample(x))) for x in ids)
        keys = table.sample(next((x for x in ids if plain(x) in meant), ids[0]))
        once_each = len({*keys}) / max(len(keys), 1) > 0.9
        return 0.5 + titled + by_name + matching + once_each / 2 + (not table.has_header)

    merits = list(map(merit, entries))
    return _best(entries, merits, "the items") if any(merits) else None
