"""Decides which columns of the item table hold the id, the date and the text."""

import math
import re
from collections.abc import Sequence
from typing import Any

from cdlkeras.data.attributes.cells import values_in
from cdlkeras.data.columns.event_names import look_like_events
from cdlkeras.data.columns.evidence import missing, share_that_varies
from cdlkeras.data.columns.roles import named, only
from cdlkeras.data.columns.values import clean_id
from cdlkeras.data.formats.json_lines import parsed
from cdlkeras.data.formats.names import (
    candidates,
    holds_phone_numbers,
    look_of,
    name_fit,
    named_as_not_text,
    plain,
    words_of,
)
from cdlkeras.data.formats.table import LIST_SEPARATOR, Table, cell_text
from cdlkeras.data.options import NONE, ReadOptions
from cdlkeras.data.text.markup import without_markup

_STRUCTURE = re.compile(r"""\[\s*([\[{"']|]$)|\{\s*(u?["']|}$)""")
_NUMPY_LIST = re.compile(r"""\[(('[^']*'|"[^"]*")\s+)+('[^']*'|"[^"]*")]""")  # with no commas
_FLAGS = {"true", "false", "yes", "no", "0", "1"}
_PLAIN_ID = re.compile(r"[\w.:/-]+")
_ROWS_TO_CALL_CONSTANT = 5
_NEARLY_ALL = 0.9


def id_column(table: Table, given: str | None, pair_column: str | None) -> str:
    """Find the item table's ids: by preference, under the name that the interactions use."""
    names = list(table.columns)
    if given is not None:
        return named(table, given)
    if not table.has_header:
        is_one_column = len(names) == 1
        if is_one_column and not all(map(_PLAIN_ID.fullmatch, table.sample(names[0]))):
            raise missing(table, "item id", "id")
        return names[0]

    as_in_pairs = [name for name in names if pair_column and plain(name) == plain(pair_column)]
    for_items = _best_named_for_items(table)
    plain_ids = candidates("id", names)
    # Beside "id", a column called "product" or "article" is the item's text.
    are_texts = (look_of(table.sample(name)) == "text" for name in as_in_pairs or for_items)
    if plain_ids and all(are_texts):
        rivals = _telling_apart(table, plain_ids)
    else:
        rivals = as_in_pairs or _telling_apart(table, list(dict.fromkeys(for_items + plain_ids)))
    column = only(table, "item id", rivals, "id")
    if column is None:
        raise missing(table, "item id", "id")
    return column


def _best_named_for_items(table: Table) -> list[str]:
    """Find the columns whose names fit an item best; among them, any that are named as ids."""
    fits = {name: name_fit("item", name) for name in table.columns if name not in table.nested}
    best = [name for name, fit in fits.items() if fit > 0 and fit == max(fits.values())]
    return [name for name in best if named_as_not_text(name)] or best


def _telling_apart(table: Table, names: list[str]) -> list[str]:
    """Keep the columns with the most distinct values. Beside "id", "product_type_id" has few."""
    if len(names) < 2:
        return names
    counts = [len(table.distinct(name)[0]) for name in names]
    return [name for name, count in zip(names, counts, strict=True) if count == max(counts)]


def id_candidates(table: Table) -> list[str]:
    """List the columns that the interactions might mean an item by."""
    names = [name for name in table.columns if name not in table.nested]
    if not table.has_header:
        return names[:1]
    return [name for name in names if name_fit("item", name) > 0.4 or candidates("id", [name])][:8]


def column_with_ids(table: Table, ids: Sequence[str]) -> str | None:
    """Find the one column, whatever its name, that has nearly all of these ids."""
    wanted = set(ids)
    fitting = []
    for name in table.columns:
        sample = table.sample(name)
        if name in table.nested or not any(clean_id(cell) in wanted for cell in sample):
            continue
        found = wanted.intersection(clean_id(cell_text(cell)) for cell in table.distinct(name)[0])
        if len(found) >= _NEARLY_ALL * len(wanted):
            fitting.append(name)
    fitting = _telling_apart(table, fitting)
    return fitting[0] if len(fitting) == 1 else None


def date_column(table: Table, given: str | None) -> str | None:
    """Find when each item appeared. When it was changed, or will expire, says nothing of that."""
    if given is not None:
        return None if given == NONE else named(table, given)
    if table.has_header:
        for name in candidates("date", list(table.columns)):
            cells = table.sample(name)
            is_a_flag = {cell.casefold() for cell in cells} <= _FLAGS
            if look_of(cells, share=0.5) in ("date", "number") and not is_a_flag:
                return name
    return None


def words_in(cell: str) -> str:
    """Return a cell's text. A JSON list gives the names in it, and not its keys, ids and links."""
    if not _STRUCTURE.match(cell):
        return cell
    if _NUMPY_LIST.fullmatch(cell):
        return LIST_SEPARATOR.join(values_in(cell, wrapped=True))
    try:
        value = parsed(cell)
        # PostgreSQL's {"a b","c"} is a set to Python, which has no order.
        return cell if isinstance(value, set) else LIST_SEPARATOR.join(_texts_within(value))
    except (ValueError, RecursionError):
        return cell


def _texts_within(value: Any) -> list[str]:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return [text for part in value for text in _texts_within(part)]
    return [value] if isinstance(value, str) and look_of([value]) == "text" else []


def text_columns(
    table: Table, id_name: str, taken: Sequence[str], options: ReadOptions
) -> list[str]:
    """List the columns that hold words about the item, the title first."""
    if options.text_columns is not None:
        return [named(table, name) for name in options.text_columns if name != NONE]
    if not (options.known_columns and table.has_header):
        return _found_text_columns(table, id_name, taken)
    known = [name for name in options.known_columns if name in table.columns]
    if len(known) == len(options.known_columns):
        return known
    # A table of changes may lack some of a model's columns, or have them under other names.
    taken = [*taken, *known, *options.remembered.get("kinds", ())]
    others = [name for name in _found_text_columns(table, id_name, taken) if name not in known]
    others = [name for name in others if _is_named_as_text(name) or not known]
    return known + others if options.known_columns[0] in known else others + known


def _found_text_columns(table: Table, id_name: str, taken: Sequence[str]) -> list[str]:
    free = [name for name in table.columns if name not in (id_name, *taken)]
    texts = [name for name in free if _holds_words(table, name)]
    if len(table) >= _ROWS_TO_CALL_CONSTANT:
        texts = [name for name in texts if not table.is_constant(name)] or texts[:1]

    named_as_title = candidates("title", texts)
    # Beside "track_id", "track_name" is the title, and "artist_name" is not.
    id_words = set(words_of(id_name).split())
    named_as_title.sort(key=lambda name: -len(id_words.intersection(words_of(name).split())))
    if not named_as_title and _ids_are_titles(table, id_name):
        return [id_name, *texts]
    # Failing that it is "product", or the first column that tells items apart.
    named_as_item = [name for name in candidates("item", texts) if not named_as_not_text(name)]
    titles = (
        named_as_title or [name for name in named_as_item + texts if _is_varied(table, name)]
    )[:1]
    return titles + [name for name in texts if name not in titles]


def _ids_are_titles(table: Table, id_name: str) -> bool:
    ids = table.sample(id_name)
    return look_of(ids) == "text" and bool(candidates("title", [id_name]) or " " in "".join(ids))


def is_title(table: Table, name: str) -> bool:
    """Tell whether the first text column names each item, and is not a mere category."""
    return bool(candidates("title", [name])) or _is_varied(table, name)


def _is_varied(table: Table, name: str) -> bool:
    cells = table.sample(name)
    return len(set(cells)) > len(cells) / 2


def _is_named_as_text(name: str) -> bool:
    return bool(candidates("text", [name]) or candidates("title", [name]))


def _holds_words(table: Table, name: str) -> bool:
    """Tell whether a column holds words, and not links, dates, numbers, ids or objects."""
    if table.holds_number_lists(name):
        return False
    cells = table.sample(name)
    if holds_phone_numbers(name, cells):
        return False
    some_cells = cells[:: 1 + len(cells) // 200]
    texts = [without_markup(words_in(cell[:20_000])).strip() for cell in some_cells]
    look = look_of(texts, share=0.6)
    if _is_named_as_text(name):
        return look not in ("link", "nothing")
    objects = sum(bool(re.match(r"\[?\s*\{", cell) and _STRUCTURE.match(cell)) for cell in cells)
    if name in table.nested or objects > len(cells) / 2:
        return False
    is_id = any(candidates(role, [name]) for role in ("id", "user"))
    return look == "text" and not (is_id or named_as_not_text(name))


def not_about_the_item(table: Table, user: str, item: str) -> list[str]:
    """List the columns of a table of interactions that go with the user or the occasion."""

    def is_about_the_item(name: str) -> bool:
        if name == user or name in table.nested:
            return False
        if any(candidates(role, [name]) for role in ("personal", "status", "event")):
            return False
        if look_like_events(table.sample(name)):
            return False
        varies_by_item = share_that_varies(table, name, item)
        if math.isnan(varies_by_item):  # no item comes twice
            return _is_named_as_text(name)
        goes_with_user = share_that_varies(table, name, user) < min(varies_by_item, 0.05) + 1e-9
        return varies_by_item < 0.3 and not goes_with_user

    return [name for name in table.columns if name != item and not is_about_the_item(name)]
