"""Decides which columns of the item table hold the id, the date and the text."""

import re
from collections.abc import Sequence
from typing import Any

from cdlkeras.data.columns.events import look_like_events
from cdlkeras.data.columns.evidence import missing, share_that_varies
from cdlkeras.data.columns.roles import named, only
from cdlkeras.data.formats.json_lines import parsed
from cdlkeras.data.formats.names import candidates, look_of, name_fit, named_as_not_text, plain
from cdlkeras.data.formats.table import LIST_SEPARATOR, Table
from cdlkeras.data.options import NONE, ReadOptions
from cdlkeras.data.text.markup import without_markup

_STRUCTURE = re.compile(r"""\[\s*([\[{"']|]$)|\{\s*(u?["']|}$)""")
_ROWS_TO_CALL_CONSTANT = 5


def id_column(table: Table, given: str | None, pair_column: str | None) -> str:
    """The item table's ids: by preference, under the name that the interactions use."""
    names = list(table.columns)
    if given is not None:
        return named(table, given)
    if not table.has_header:
        if len(names) == 1 and any(
            not re.fullmatch(r"[\w.:/-]+", x) for x in table.sample(names[0])
        ):
            raise missing(table, "item id", "id")
        return names[0]
    same = [name for name in names if pair_column and plain(name) == plain(pair_column)]
    fits = {name: name_fit("item", name) for name in names if name not in table.nested}
    by_role = [name for name, fit in fits.items() if fit == max(fits.values()) > 0]
    by_role = [name for name in by_role if named_as_not_text(name)] or by_role
    plain_id = candidates("id", names)
    # Beside "id", a column called "product" or "article" is the item's text.
    if plain_id and all(look_of(table.sample(name)) == "text" for name in same or by_role):
        same, by_role = [], []
    found = only(
        table, "item id", same or _telling_apart(table, [*dict.fromkeys(by_role + plain_id)]), "id"
    )
    if found is None:
        raise missing(table, "item id", "id")
    return found


def _telling_apart(table: Table, names: list[str]) -> list[str]:
    """Those with the most distinct values. Beside "id", a "product_type_id" has few."""
    counts = [len(table.distinct(name)[0]) if len(names) > 1 else 0 for name in names]
    return [name for name, count in zip(names, counts, strict=True) if count == max(counts)]


def id_candidates(table: Table) -> list[str]:
    """The columns that the interactions might mean an item by."""
    names = [name for name in table.columns if name not in table.nested]
    if not table.has_header:
        return names[:1]
    return [x for x in names if name_fit("item", x) > 0.4 or candidates("id", [x])][:8]


def date_column(table: Table, given: str | None) -> str | None:
    """When each item appeared. When it was last changed, or will expire, says nothing of that."""
    if given is not None:
        return None if given == NONE else named(table, given)
    found = candidates("date", list(table.columns)) if table.has_header else []
    return next((name for name in found if look_of(table.sample(name)) in ("date", "number")), None)


def words_in(cell: str) -> str:
    """A cell that holds a JSON list gives the names in it, and not its keys, ids and links."""
    if not _STRUCTURE.match(cell):
        return cell

    def names(value: Any) -> list[str]:
        if isinstance(value, dict | list):
            return [
                x
                for own in (value.values() if isinstance(value, dict) else value)
                for x in names(own)
            ]
        return [value] if isinstance(value, str) and look_of([value]) == "text" else []

    try:
        return LIST_SEPARATOR.join(names(parsed(cell)))
    except (ValueError, RecursionError):
        return cell


def text_columns(table: Table, id: str, taken: Sequence[str], options: ReadOptions) -> list[str]:
    """The columns that hold words about the item, the title first."""
    if options.text_columns is not None:
        return [named(table, name) for name in options.text_columns if name != NONE]
    if options.known_columns and all(name in table.columns for name in options.known_columns):
        return list(options.known_columns)
    texts = [
        name for name in table.columns if name not in (id, *taken) and _holds_words(table, name)
    ]
    if len(table) >= _ROWS_TO_CALL_CONSTANT:
        texts = [name for name in texts if not table.is_constant(name)] or texts[:1]
    ids = table.sample(id)
    if (
        look_of(ids) == "text"
        and not candidates("title", texts)
        and (candidates("title", [id]) or " " in "".join(ids))
    ):
        return [id, *texts]
    # With no name to go by, a title is the first column that tells items apart.
    varied = [name for name in texts if len({*(cells := table.sample(name))}) > len(cells) / 2]
    titles = (candidates("title", texts) or varied)[:1]
    return titles + [name for name in texts if name not in titles]


def _holds_words(table: Table, name: str) -> bool:
    """Links, dates, numbers, ids, lists of ids and nested objects do not."""
    cells = table.sample(name)
    look = look_of(
        [
            without_markup(words_in(cell[:20_000])).strip()
            for cell in cells[:: 1 + len(cells) // 200]
        ],
        0.6,
    )
    if table.holds_number_lists(name):
        return False
    if candidates("text", [name]) or candidates("title", [name]):
        return look not in ("link", "nothing")
    objects = sum(bool(re.match(r"\[?\s*\{", cell) and _STRUCTURE.match(cell)) for cell in cells)
    if name in table.nested or objects > len(cells) / 2:
        return False
    is_id = any(candidates(role, [name]) for role in ("id", "user"))
    return look == "text" and not (is_id or named_as_not_text(name))


def not_about_the_item(table: Table, user: str, item: str) -> list[str]:
    """In a table with a row an interaction, the columns that go with the user or the occasion."""

    def belongs(name: str) -> bool:
        if name == user or name in table.nested or candidates("personal", [name]):
            return False
        if (
            candidates("status", [name])
            or candidates("event", [name])
            or look_like_events(table.sample(name))
        ):
            return False
        by_item, by_user = (share_that_varies(table, name, own) for own in (item, user))
        if by_item != by_item:
            return bool(candidates("text", [name]) or candidates("title", [name]))
        return by_item < 0.3 and not by_user < min(by_item, 0.05) + 1e-9

    return [name for name in table.columns if name != item and not belongs(name)]
