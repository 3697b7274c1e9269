"""Decides which column of the interactions plays which role, where the user has not said."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from cdlkeras.data.columns import events, scales
from cdlkeras.data.columns.evidence import (
    chosen,
    item_scores,
    missing,
    share_that_varies,
    time_scores,
    user_scores,
)
from cdlkeras.data.columns.values import sampled_numbers
from cdlkeras.data.formats.names import candidates, named_as_not_text, plain
from cdlkeras.data.formats.table import Table
from cdlkeras.data.options import NONE, ReadOptions
from cdlkeras.errors import CDLError, examples

_ROWS_TO_TRUST_A_SCALE = 30


class PairColumns(NamedTuple):
    user: str
    item: str
    rating: str | None
    count: str | None  # type: ignore[assignment]
    time: str | None
    event: str | None


def named(table: Table, name: str) -> str:
    """The column that the user means by a name, in any case, or by a position from 1."""
    names = list(table.columns)
    alike = [name] if name in names else [own for own in names if plain(own) == plain(name)]
    alike = alike or [own for own in names if plain(own.rpartition(".")[2]) == plain(name)]
    if len(alike) == 1:
        return alike[0]
    if name.isdecimal() and 1 <= int(name) <= len(names):
        return names[int(name) - 1]
    raise CDLError(f"{table.name} has no column {name!r}. It has {examples(names, 20)}.")


def only(table: Table, role: str, found: Sequence[str], flag: str | None = None) -> str | None:
    if len(found) > 1:
        raise CDLError(
            f"{table.name}: the {role} could be in {' or '.join(map(repr, found))}. "
            f"Choose one with --{flag or role}-column."
        )
    return found[0] if found else None


def id_columns(table: Table, items: Collection[str], options: ReadOptions) -> tuple[str, str]:
    """The user's and the item's. `items` are the ids that the item table or a model has."""
    given = [getattr(options, f"{role}_column") for role in PairColumns._fields]
    taken = [named(table, name) for name in given if name not in (None, NONE)]
    found: list[str] = []
    for role, name in zip(("user", "item"), given, strict=False):
        free = [own for own in table.columns if own not in (*taken, *found)]
        if name is not None:
            column: str | None = named(table, name)
        else:
            scores = user_scores(table, free) if role == "user" else item_scores(table, free, items)
            column = chosen(table, role, scores)
        if column is None:
            raise missing(table, role)
        found.append(column)
    if found[0] == found[1]:
        raise CDLError(f"{table.name}: users and items cannot both be in {found[0]!r}.")
    return found[0], found[1]


def pair_columns(table: Table, user: str, item: str, options: ReadOptions) -> PairColumns:
    roles: dict[str, str | None] = {"user": user, "item": item}
    for role in PairColumns._fields[2:]:
        if (name := getattr(options, f"{role}_column")) is not None:
            roles[role] = None if name == NONE else named(table, name)

    def free() -> list[str]:
        return [name for name in table.columns if name not in (*roles.values(), *table.nested)]

    if "time" not in roles:
        # Times that are close give much the same order, so they need no warning.
        scores = time_scores(table, free(), (user, item))
        roles["time"] = max(scores, key=scores.__getitem__, default=None)
    if "event" not in roles:
        roles["event"] = _event_column(table, free())
    if options.events and not roles["event"]:
        raise missing(table, "event")
    if "rating" not in roles or "count" not in roles:
        guessed = _responses(table, free(), (user, item), wants_rating="rating" not in roles)
        if (
            options.min_rating is not None
            and "rating" not in {*roles, *guessed}
            and not table.has_header
        ):
            guessed = {"rating": guessed["count"]} if "count" in guessed else guessed
        roles = {"rating": None, "count": None} | guessed | roles
    return PairColumns(**roles)  # type: ignore[arg-type]


def _event_column(table: Table, free: list[str]) -> str | None:
    free = [name for name in free if not candidates("status", [name])]
    by_values = [name for name in free if events.look_like_events(table.sample(name))]
    by_name = [
        name for name in candidates("event", free) if len({*table.sample(name)}) <= events.MAX_KINDS
    ]
    # "Feedback" may be words or a rating.
    by_name = [
        x for x in by_name if not (candidates("response", [x]) and len(sampled_numbers(table, x)))
    ]
    return next(iter([name for name in by_name if name in by_values] or by_values or by_name), None)


def _responses(
    table: Table, free: list[str], ids: tuple[str, str], wants_rating: bool
) -> dict[str, str | None]:
    """The rating and the count. A column that could be either, and is not taken, gets a warning."""
    numbers = {name: own for name in free if len(own := sampled_numbers(table, name))}
    found: dict[str, str | None] = {}
    if count := only(table, "count", candidates("count", free)[:1] if table.has_header else []):
        found["count"] = count
    rating = only(table, "rating", candidates("rating", free)) if wants_rating else None
    rating = next(iter(numbers), None) if wants_rating and not table.has_header else rating
    if rating in numbers and scales.is_count(numbers[rating]) and not count:
        table.warn(
            f"{rating!r} has a long tail, so it is read as counts. "
            "If it rates, give --rating-column."
        )
        return {"count": rating}
    if rating or not wants_rating:
        return found | ({"rating": rating} if rating else {})

    doubtful = []
    for name, values in numbers.items():
        is_id = named_as_not_text(name) or name == count
        if not is_id and (scales.is_yes_or_no(values) or scales.is_scale(values)):
            named_so = bool(candidates("response", [name]))
            # A price belongs to an item and an age to a user, whatever their values.
            if named_so or not any(share_that_varies(table, name, own) == 0 for own in ids):
                doubtful.append(name)
    sure = candidates("response", doubtful)[:1] or [
        name
        for name in doubtful
        if len(numbers) == 1
        and len(numbers[name]) >= _ROWS_TO_TRUST_A_SCALE
        and numbers[name].max() in (5, 10)
        and numbers[name].mean() > 0.62 * numbers[name].max()
    ]
    if sure:
        return found | {"rating": sure[0]}
    for name in (
        doubtful[:3] or [x for x in candidates("response", list(numbers)) if np.ptp(numbers[x])][:1]
    ):
        low, top = numbers[name].min(), numbers[name].max()
        table.warn(
            f"{name!r} ({low:g} to {top:g}) is not used, so every row is a like. If it says which "
            f"are, give --rating-column {name!r}; if how often, --count-column; "
            "if neither, --rating-column none."
        )
    return found
