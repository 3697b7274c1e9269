"""Decides which column plays which role. Where that is in doubt, it names the candidates."""

from collections.abc import Sequence
from typing import NamedTuple

from cdlkeras.data.formats.names import candidates, look_of, named_as_not_text, plain
from cdlkeras.data.formats.table import Table
from cdlkeras.data.options import NONE, ReadOptions
from cdlkeras.errors import CDLError, examples


class PairColumns(NamedTuple):
    user: str
    item: str
    rating: str | None
    count: str | None  # type: ignore[assignment]
    time: str | None


def named(table: Table, name: str) -> str:
    """The column that the user means by a name, in any case, or by a position from 1."""
    names = list(table.columns)
    alike = [name] if name in names else [own for own in names if plain(own) == plain(name)]
    if len(alike) == 1:
        return alike[0]
    if name.isdecimal() and 1 <= int(name) <= len(names):
        return names[int(name) - 1]
    raise CDLError(f"{table.name} has no column {name!r}. It has {examples(names, 20)}.")


def _only(table: Table, role: str, found: Sequence[str], flag: str | None = None) -> str | None:
    if len(found) > 1:
        raise CDLError(
            f"{table.name}: the {role} could be in {' or '.join(map(repr, found))}. "
            f"Choose one with --{flag or role}-column."
        )
    return found[0] if found else None


def _missing(table: Table, role: str, flag: str | None = None) -> CDLError:
    return CDLError(
        f"{table.name}: cannot tell which column holds the {role}. The columns are "
        f"{examples(table.columns, 20)}. Name it with --{flag or role}-column."
    )


def pair_columns(table: Table, items: Table | None, options: ReadOptions) -> PairColumns:
    given = {role: getattr(options, f"{role}_column") for role in PairColumns._fields}
    roles = {
        role: None if name == NONE and role not in ("user", "item") else named(table, name)
        for role, name in given.items()
        if name is not None
    }
    shared = {plain(name) for name in items.columns} if items and items.has_header else set()
    for role in PairColumns._fields:
        if role in roles:
            continue
        free = [name for name in table.columns if name not in roles.values()]
        if not table.has_header:
            roles[role] = _by_position(table, role, free)
            continue
        found = candidates(role, free)
        if role == "item":
            in_both = [name for name in found or free if plain(name) in shared]
            in_both = [n for n in in_both if found or not candidates("time", [n])]
            found = in_both or found or (free if len(free) == 1 else [])
        # A second time column is no reason to stop: times matter only for a split.
        roles[role] = None if role == "time" and len(found) > 1 else _only(table, role, found)
    for role in ("user", "item"):
        if roles[role] is None:
            raise _missing(table, role)
    if roles["user"] == roles["item"]:
        raise CDLError(f"{table.name}: users and items cannot both be in {roles['user']!r}.")
    return PairColumns(**roles)  # type: ignore[arg-type]


def _by_position(table: Table, role: str, free: list[str]) -> str | None:
    """With no header the order is user, item, then a rating and a time if they look like it."""
    if role in ("user", "item"):
        return free[0] if free else None
    for name in free:
        cells = table.sample(name)
        look = look_of(cells)
        large = look == "number" and all(len(c.split(".")[0].split(",")[0]) > 6 for c in cells)
        if role == ("time" if look == "date" or large else "rating" if look == "number" else None):
            return name
    return None


def id_column(table: Table, given: str | None, pair_column: str | None) -> str:
    """The item table's ids: by preference, under the name that the interactions use."""
    names = list(table.columns)
    if given is not None:
        return named(table, given)
    if not table.has_header:
        return names[0]
    same = [name for name in names if pair_column and plain(name) == plain(pair_column)]
    by_role = candidates("item", names)
    by_role = [name for name in by_role if named_as_not_text(name)] or by_role
    plain_id = candidates("id", names)
    # Beside "id", a column called "product" or "article" is the item's text.
    if plain_id and all(look_of(table.sample(name)) == "text" for name in same or by_role):
        same, by_role = [], []
    found = _only(table, "item id", same or by_role + plain_id, "id")
    if found is None:
        raise _missing(table, "item id", "id")
    return found


def date_column(table: Table, given: str | None) -> str | None:
    """When each item appeared. When it was last changed, or will expire, says nothing of that."""
    if given is not None:
        return None if given == NONE else named(table, given)
    found = candidates("date", list(table.columns)) if table.has_header else []
    return next((name for name in found if look_of(table.sample(name)) in ("date", "number")), None)


def text_columns(table: Table, taken: Sequence[str], given: Sequence[str] | None) -> list[str]:
    """The columns that hold words, the title first. Links, dates, numbers and ids do not."""
    if given is not None:
        return [named(table, name) for name in given if name != NONE]
    texts = []
    for name in table.columns:
        if name in taken:
            continue
        look = look_of(table.sample(name), share=0.6)
        if candidates("text", [name]):
            wanted = look not in ("link", "nothing") and not table.holds_number_lists(name)
        else:
            is_id = any(candidates(role, [name]) for role in ("id", "user"))
            wanted = look == "text" and not (is_id or named_as_not_text(name))
            wanted &= not table.holds_number_lists(name)
        if wanted:
            texts.append(name)
    titles = candidates("title", texts)[:1]
    return titles + [name for name in texts if name not in titles]


def looks_like_pairs(table: Table) -> bool:
    names = list(table.columns)
    return bool(candidates("user", names)) and not candidates("title", names)


def id_columns(table: Table, items: Table | None, options: ReadOptions) -> tuple[str, str]:
    return pair_columns(table, items, options)[:2]
