"""Among the tables of one source: those of the interactions, joined if need be, and the items'."""

import os
import re
from collections.abc import Sequence
from itertools import permutations

import numpy as np

from cdlkeras.data.columns import item_roles, joins
from cdlkeras.data.columns.doubts import are_small_numbers
from cdlkeras.data.columns.evidence import only_other_id
from cdlkeras.data.columns.roles import named
from cdlkeras.data.columns.values import clean_id
from cdlkeras.data.formats.names import candidates, name_fit, plain, words_of
from cdlkeras.data.formats.sources import Entry, Source, cannot_tell
from cdlkeras.data.formats.table import Table, cell_text
from cdlkeras.data.formats.textfile import format_suffix
from cdlkeras.data.options import ReadOptions
from cdlkeras.errors import examples

_OF_INTERACTIONS = re.compile(
    r"rating|interaction|event|like|order|review|purchase|sale|\.data|\.inter", re.I
)
_MOST_TABLES = 200
_DATA_SUFFIXES = (".csv", ".tsv", ".dat", ".parquet", ".json", ".jsonl", ".xls", ".xlsx", ".sqlite")
_LEAST_OVERLAP = 0.2
# A table that is so named is about no other kind of thing.
_CATALOGUE = re.compile(r"catalog|titles|meta|library|inventory|^sheet", re.IGNORECASE)


def _fit(table: Table, role: str, options: ReadOptions) -> float:
    """Judge from 0 to 1 whether a table has a column for this role."""
    given = getattr(options, f"{role}_column")
    if given:
        return float(given.isdecimal() or plain(given) in map(plain, table.columns))
    return max(name_fit(role, name) for name in table.columns)


def _is_named_as_interactions(entry: Entry) -> bool:
    return bool(_OF_INTERACTIONS.search(os.path.basename(entry.name)))


def _count_roles(table: Table, roles: Sequence[str]) -> int:
    return sum(bool(candidates(role, list(table.columns))) for role in roles)


def holds_items(table: Table) -> bool:
    """Tell whether a table has no user; without a header, whether it has titles."""
    if table.has_header:
        return not any(name_fit("user", name) for name in table.columns)
    second = table.sample(list(table.columns)[:2][-1])
    return sum(" " in cell for cell in second) > len(second) / 2


def _merit_as_interactions(entry: Entry, options: ReadOptions) -> float:
    """Score a table: 4 and more if its header has a user and an item, and 0 for no chance."""
    table = entry.head
    if not table or len(table.columns) < 2:
        return 0
    if not table.has_header:
        if holds_items(table):
            return 0
        merit = 1.0
    else:
        if _fit(table, "user", options) <= 0.3:
            return 0
        lists_items = table.nested or candidates("items", list(table.columns))
        item_fit = 1 if lists_items else _fit(table, "item", options)
        merit = 3.6 + item_fit if item_fit > 0.4 else 0.5
    responses = _count_roles(table, ("rating", "count", "event"))
    return merit + responses + _is_named_as_interactions(entry)


def _best(entries: Sequence[Entry], merits: Sequence[float], what: str) -> Entry:
    """Pick the entry of most merit. A tie is an error: it may be a training and a test set."""
    rivals = [entry for entry, merit in zip(entries, merits, strict=True) if merit == max(merits)]
    if len(rivals) > 1 and not (max(merits) and rivals[0].leads):
        raise cannot_tell(what, rivals)
    return rivals[0]


def _joins_for(entries: Sequence[Entry], options: ReadOptions) -> list[joins.Join]:
    """Find the best joins of orders, which have the user, and lines, which have the item."""
    only_role = {}
    fits = {}
    for entry in entries:
        if entry.head:
            by_role = {role: _fit(entry.head, role, options) for role in ("user", "item")}
            roles = [role for role, fit in by_role.items() if fit > 0.5]
            if len(roles) == 1:
                only_role[entry] = roles[0]
                fits[entry] = by_role[roles[0]]
    possible = [
        join
        for lines, parents in permutations(list(only_role)[:_MOST_TABLES], 2)
        if only_role[lines] != only_role[parents]
        for join in joins.links(lines, parents)
    ]

    def promise(join: joins.Join) -> tuple[bool, int, float]:
        named_so = _is_named_as_interactions(join.lines) + _is_named_as_interactions(join.parents)
        return join.is_by_own_id, named_so, fits[join.lines] + fits[join.parents]

    most = max(map(promise, possible), default=None)
    return [join for join in possible if promise(join) == most]


def _doubt_the_join(table: Table, chosen: joins.Join, equals: list[joins.Join]) -> None:
    for rival in equals:
        if {rival.lines, rival.parents} != {chosen.lines, chosen.parents}:
            table.warn(
                f"the interactions could as well be {rival.lines.name} joined with "
                f"{rival.parents.name}. To read those, give a folder that holds only them and the "
                "items; or name columns that only they have with --user-column and --item-column."
            )
            return


def note_unreadable(table: Table, entries: Sequence[Entry]) -> None:
    """Say which neighbouring tables could not be read, since one may hold the items."""
    for entry in entries:
        is_data = entry.key or format_suffix(entry.name) in _DATA_SUFFIXES
        if entry.head or not (entry.problem and is_data):
            continue
        if re.search(r"has no rows|is empty", str(entry.problem)):
            table.notes.append(f"{os.path.basename(entry.name)} beside it is empty")
        else:
            table.warn(f"a table beside it is passed over: {entry.problem}")


def interactions_in(entries: Sequence[Entry], options: ReadOptions) -> tuple[Source, list[Entry]]:
    """Read the interactions, and return them with the tables that are left."""
    if len(entries) == 1:
        return entries[0].whole(), []
    merits = [_merit_as_interactions(entry, options) for entry in entries]
    best_joins = _joins_for(entries, options)
    join = next(iter(best_joins), None)
    if join and _goes_before(join, entries[int(np.argmax(merits))], max(merits)):
        used = [join.lines, join.parents]
        lines = joins.whole_table(join.lines)
        table = joins.joined(lines, join.column, joins.whole_table(join.parents), join.key)
        _doubt_the_join(table, join, best_joins)
    elif max(merits):
        used = [_best(entries, merits, "the interactions")]
        table = joins.whole_table(used[0])
    else:
        raise cannot_tell("the interactions", entries)

    others = [entry for entry in entries if entry not in used]
    if not options.user_column:
        table = joins.with_lasting_user(table, used[-1], others)
    if others:
        names = examples((os.path.basename(entry.name) for entry in others), 10)
        table.notes.append(f"beside it are {names}; to read one, name it as {others[0].name}")
        note_unreadable(table, others)
    return table, others


def _goes_before(join: joins.Join, single: Entry, merit: float) -> bool:
    """Prefer orders with their lines to a table such as a cart, and to a handful of reviews."""
    is_a_handful = 10 * len(single.head or ()) < len(join.lines.head or ())
    return merit < 4 or not _is_named_as_interactions(single) or is_a_handful


def _named_item_columns(pairs: Table, options: ReadOptions) -> list[str]:
    """List the columns of the interactions that the options, or their names, give as the item."""
    if options.item_column and not pairs.nested:
        return [named(pairs, options.item_column)]
    return [name for name in pairs.columns if name_fit("item", name) > 0.4]


def _id_beside_the_user(pairs: Table, options: ReadOptions) -> list[str]:
    """List the one other column of ids, if there is one, which is then read as the item."""
    if pairs.nested:  # the item may be inside an object
        return []
    if options.user_column:
        user = named(pairs, options.user_column)
    else:
        user = max(pairs.columns, key=lambda name: name_fit("user", name))
    column = only_other_id(pairs, list(pairs.columns), user)
    return [column] if column else []


def _namesakes(table: Table, item_columns: list[str]) -> list[str]:
    """List a table's columns that are named as one of the interactions' item columns."""
    names = set(map(plain, item_columns)) if table.has_header else set()
    return [name for name in table.columns if plain(name) in names and name not in table.nested]


def items_in(entries: Sequence[Entry], pairs: Source | None, options: ReadOptions) -> Entry | None:
    """Find the table that has words about the things that the interactions name."""
    item_columns = []
    item_ids = set()
    if isinstance(pairs, Table):
        item_columns = _named_item_columns(pairs, options) or _id_beside_the_user(pairs, options)
        item_ids = {clean_id(cell) for name in item_columns for cell in pairs.sample(name)}
    merits = [_merit_as_items(entry, item_columns, item_ids) for entry in entries]
    return _best(entries, merits, "the items") if any(merits) else None


def items_beside(
    entries: Sequence[Entry], pairs: Source, options: ReadOptions, required: bool
) -> Source | None:
    """Read the neighbour that has words about the items, if its ids are indeed theirs."""
    remaining = list(entries)
    if isinstance(pairs, Table) and pairs.has_header:
        columns = _named_item_columns(pairs, options)
        if columns and not pairs.nested and not required:
            remaining = _first_that_describe(entries, pairs, columns)
    entry = items_in(remaining, pairs, options)
    return entry.whole() if entry else None


def _first_that_describe(
    entries: Sequence[Entry], pairs: Table, item_columns: list[str]
) -> list[Entry]:
    """Try the likeliest tables first, so that the others raise no doubt if one of them fits."""
    merits = {entry: _merit_as_items(entry, item_columns, set()) for entry in entries}
    for merit in sorted(set(merits.values()) - {0}, reverse=True):
        equals = [entry for entry in entries if merits[entry] == merit]
        fitting = [entry for entry in equals if _may_describe(entry, pairs, item_columns)]
        if fitting:
            return fitting
    return []


def _may_describe(entry: Entry, pairs: Table, item_columns: list[str]) -> bool:
    """Tell whether a table's ids are those in one of the item columns, by name or by value."""
    head = entry.head
    assert head is not None
    id_columns = item_roles.id_candidates(head)
    references = joins.references_to(entry.name)
    names = references | set(map(plain, id_columns))
    if names & set(map(plain, item_columns)):
        return True
    is_named_by_another_column = references & set(map(plain, pairs.columns)) - {"id"}
    if is_named_by_another_column or any(name_fit("user", name) for name in references):
        return False

    namesakes = _namesakes(head, item_columns)
    if namesakes and _column_of_its_ids(entry, namesakes, pairs, item_columns):
        return True
    column = _column_of_its_ids(entry, id_columns, pairs, item_columns)
    if column is None:
        return False
    is_named_for_items = _CATALOGUE.search(os.path.basename(entry.name)) or any(
        name_fit("item", name) > 0.4 for name in names
    )
    if is_named_for_items or not head.has_header or not are_small_numbers(pairs.sample(column)):
        return True
    # "item_id" may mean anything, but "product_id" hardly means a row of stores.csv.
    may_mean_anything = "item" in words_of(column).split()
    doubt = f"nothing but small numbers says that {entry.name} describes the items in {column!r}"
    if may_mean_anything:
        pairs.warn(
            f"{doubt}. If it does, give --items {entry.name}; if not, --interactions {pairs.name}."
        )
    else:
        pairs.warn(f"{doubt}, so it is not read. If it does, give --items {entry.name}.")
    return may_mean_anything


def _column_of_its_ids(
    entry: Entry, id_columns: list[str], pairs: Table, item_columns: list[str]
) -> str | None:
    """Find an item column of which a fair share of the cells are among a table's ids."""
    table = joins.whole_table(entry)
    ids = {_unpadded(cell) for name in id_columns for cell in table.distinct(name)[0]}
    for column in item_columns:
        matches = [_unpadded(cell) in ids for cell in pairs.sample(column)]
        if matches and np.mean(matches) >= _LEAST_OVERLAP:
            return column
    return None


def _unpadded(cell: object) -> str:
    return clean_id(cell_text(cell)).lstrip("0") or "0"


def _merit_as_items(entry: Entry, item_columns: list[str], item_ids: set[str]) -> float:
    """Score a table, given the interactions' item columns and some of their values."""
    table = entry.head
    if not table:
        return 0
    id_columns = item_roles.id_candidates(table) or _namesakes(table, item_columns)
    if not id_columns:
        return 0
    first_id = id_columns[0]
    cells = table.sample(first_id)
    has_a_row_an_item = len(set(cells)) == len(cells) and name_fit("item", first_id)
    if not (holds_items(table) or (table.has_header and has_a_row_an_item)):
        return 0
    text_roles = _count_roles(table, ("title", "text"))
    if not (text_roles or item_roles.text_columns(table, first_id, (), ReadOptions())):
        return 0

    merit = 0.5 + text_roles
    references = joins.references_to(entry.name)
    shared_names = set(map(plain, item_columns)) & (references | set(map(plain, id_columns)))
    if shared_names:
        merit += 3
    elif any(name_fit("item", reference) > 0.7 for reference in references):
        merit += 2
    if any(item_ids.intersection(map(clean_id, table.sample(name))) for name in id_columns):
        merit += 1
    keys = table.sample(
        next((name for name in id_columns if plain(name) in shared_names), first_id)
    )
    if len(set(keys)) / max(len(keys), 1) > 0.9:
        merit += 0.5
    if not table.has_header:
        merit += 1
    return merit
