"""Decides which column of the interactions plays which role, where the user has not said."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from cdlkeras.data.columns import event_names, scales
from cdlkeras.data.columns.evidence import (
    chosen,
    item_scores,
    missing,
    only_other_id,
    share_that_varies,
    user_scores,
)
from cdlkeras.data.columns.time_evidence import time_scores
from cdlkeras.data.columns.values import range_of, sampled_numbers
from cdlkeras.data.formats.names import (
    candidates,
    named_as_duration,
    named_as_measure,
    named_as_not_text,
    plain,
)
from cdlkeras.data.formats.table import Table
from cdlkeras.data.options import NONE, ReadOptions
from cdlkeras.errors import CDLError, examples

_ROWS_TO_TRUST_A_SCALE = 30
_ROWS_FOR_LINES = 100_000


class PairColumns(NamedTuple):
    """The column that plays each role in a table of interactions."""

    user: str
    item: str
    rating: str | None
    count: str | None  # type: ignore[assignment]
    time: str | None
    event: str | None
    order: str | None = None


def named(table: Table, name: str) -> str:
    """Find the column that the user means by a name, in any case, or by a position from 1."""
    columns = list(table.columns)
    if name in columns:
        return name
    alike = [column for column in columns if plain(column) == plain(name)]
    if not alike:  # an object's field may be named without its path
        alike = [column for column in columns if plain(column.rpartition(".")[2]) == plain(name)]
    if len(alike) == 1:
        return alike[0]
    if name.isdecimal() and 1 <= int(name) <= len(columns):
        return columns[int(name) - 1]
    raise CDLError(f"{table.name} has no column {name!r}. It has {examples(columns, 20)}.")


def only(table: Table, role: str, rivals: Sequence[str], flag: str | None = None) -> str | None:
    """Return the one candidate for a role, or None. Several are an error."""
    if len(rivals) > 1:
        raise CDLError(
            f"{table.name}: the {role} could be in {' or '.join(map(repr, rivals))}. "
            f"Choose one with --{flag or role}-column."
        )
    return rivals[0] if rivals else None


def id_columns(table: Table, items: Collection[str], options: ReadOptions) -> tuple[str, str]:
    """Find the user's and the item's column. `items` are the ids of the item table or a model."""
    given = [getattr(options, f"{role}_column") for role in PairColumns._fields]
    taken = [named(table, name) for name in given if name not in (None, NONE)]
    free = [name for name in table.columns if name not in taken]

    user: str | None
    if options.user_column is None:
        user = chosen(table, "user", user_scores(table, free))
    else:
        user = named(table, options.user_column)

    item: str | None
    if options.item_column is None:
        free = [name for name in free if name != user]
        try:
            item = chosen(table, "item", item_scores(table, free, items))
        except CDLError:
            if user is not None:
                raise
            item = None  # the rival may be the user, who is asked for first
    else:
        item = named(table, options.item_column)
    if user is None:
        user = _by_elimination(table, free, "user", item)
    if item is None:
        item = _by_elimination(table, free, "item", user)

    if user == item:
        raise CDLError(f"{table.name}: users and items cannot both be in {user!r}.")
    return user, item


def _by_elimination(table: Table, free: list[str], role: str, known: str | None) -> str:
    """Take the only other column of ids for a role that no column is named for."""
    column = only_other_id(table, free, known) if known else None
    if column is None:
        raise missing(table, role)
    table.warn(
        f"no column is named as the {role}, so that is read from {column!r}, the only other id. "
        f"If so, --{role}-column {column!r} ends this warning."
    )
    return column


def pair_columns(table: Table, user: str, item: str, options: ReadOptions) -> PairColumns:
    """Find the rating, count, time and event: as given, or else by their names and values."""
    roles: dict[str, str | None] = {"user": user, "item": item}
    for role in ("rating", "count", "time", "event", "order"):
        name = getattr(options, f"{role}_column")
        if name is not None:
            roles[role] = None if name == NONE else named(table, name)

    def free() -> list[str]:
        return [name for name in table.columns if name not in (*roles.values(), *table.nested)]

    if "time" not in roles:
        # Times that are close give much the same order, so they need no warning.
        scores = time_scores(table, free(), (user, item))
        roles["time"] = max(scores, key=scores.__getitem__, default=None)
    if "event" not in roles:
        roles["event"] = _event_column(table, free())
    if "order" not in roles:
        roles["order"] = _order_column(table, free(), user)
    if options.events and not roles["event"]:
        raise missing(table, "event")
    if "rating" not in roles or "count" not in roles:
        wants_rating = "rating" not in roles
        owners = [name for name in (user, item, roles["order"]) if name]
        rating, count = _rating_and_count(table, free(), owners, wants_rating)
        needs_rating = wants_rating and options.min_rating is not None and not table.has_header
        if needs_rating and not rating:  # a threshold says that the numbers are no counts
            rating = count
            count = None
        # A model's later files weigh their likes as its first did.
        if not (rating or count or roles.get("rating") or roles["event"] or options.remembered):
            count = _time_spent(table, free(), item)
        roles.setdefault("rating", rating)
        roles.setdefault("count", count)
    return PairColumns(user, item, *(roles[role] for role in PairColumns._fields[2:]))


def _time_spent(table: Table, free: list[str], item: str) -> str | None:
    """Find how long each user spent on the item, over the longest period. Not its own length."""
    if not table.has_header:
        return None
    plainly_named = candidates("span", free)
    totals = {}
    for name in plainly_named or filter(named_as_duration, free):
        values = sampled_numbers(table, name)
        if not (len(values) and values.min() >= 0 and share_that_varies(table, name, item) > 0):
            continue
        if plainly_named or scales.is_count(values):
            totals[name] = values.sum()
    return max(totals, key=totals.__getitem__, default=None)


def _order_column(table: Table, free: list[str], user: str) -> str | None:
    """Find the orders' ids. A column that is so named, but is shared between users, is not them."""
    names = candidates("order", free) if table.has_header else []
    # Shopify calls its order's number, such as #1001, a name.
    if not names and "Name" in free and all(cell[0] == "#" for cell in table.sample("Name")):
        names = ["Name"]
    return next((name for name in names if share_that_varies(table, user, name) < 0.05), None)


def _event_column(table: Table, free: list[str]) -> str | None:
    """Find the event's column: best by both name and values, then by values, then by name."""

    def may_name_events(name: str) -> bool:
        if len(set(table.sample(name))) > event_names.MAX_KINDS:
            return False
        # "Feedback" may be words or a rating.
        return not (candidates("response", [name]) and len(sampled_numbers(table, name)))

    free = [name for name in free if not candidates("status", [name])]
    by_values = [name for name in free if event_names.look_like_events(table.sample(name))]
    by_name = list(filter(may_name_events, candidates("event", free)))
    by_both = [name for name in by_name if name in by_values]
    return next(iter(by_both or by_values or by_name), None)


def _rating_and_count(
    table: Table, free: list[str], owners: list[str], wants_rating: bool
) -> tuple[str | None, str | None]:
    """Find the rating's column, if that is wanted, and the count's.

    `owners` are the columns of the user, the item and any order.
    """
    count = next(iter(candidates("count", free)), None) if table.has_header else None
    if not wants_rating:
        return None, count
    samples = {name: sampled_numbers(table, name) for name in free}
    numbers = {name: values for name, values in samples.items() if len(values)}
    if table.has_header:
        rating = only(table, "rating", candidates("rating", free))
    else:
        rating = next(iter(numbers), None)
    if rating in numbers and scales.is_count(numbers[rating]) and not count:
        table.warn(
            f"{rating!r} has a long tail, so it is read as counts. "
            "If it rates, give --rating-column."
        )
        return None, rating
    return rating or _rating_by_values(table, numbers, owners, count), count


def _rating_by_values(
    table: Table, numbers: dict[str, np.ndarray], owners: list[str], count: str | None
) -> str | None:
    """Find a rating that is not named so. A column that may be one, but is not taken, is named."""
    is_the_only_number = len(numbers) == 1
    numbers = {name: values for name, values in numbers.items() if not named_as_measure(name)}

    def may_rate(name: str) -> bool:
        if named_as_not_text(name) or name == count:
            return False
        if not (scales.is_yes_or_no(numbers[name]) or scales.is_scale(numbers[name])):
            return False
        if candidates("response", [name]):
            return True
        if len(owners) > 2 and _numbers_lines(table, name, owners[2]):
            return False
        # A price belongs to an item, an age to a user and a weekday to an order.
        return not any(share_that_varies(table, name, column) == 0 for column in owners)

    doubtful = list(filter(may_rate, numbers))
    named_as_response = candidates("response", doubtful)
    if named_as_response:
        return named_as_response[0]
    if doubtful and is_the_only_number and _looks_like_stars(numbers[doubtful[0]]):
        return doubtful[0]

    if not doubtful:
        responses = candidates("response", list(numbers))
        doubtful = [name for name in responses if np.ptp(numbers[name])][:1]
    for name in doubtful[:3]:
        table.warn(
            f"{name!r} ({range_of(table, name)}) is not used, so every "
            f"row is a like. If it says which are, give --rating-column {name!r}; if how often, "
            "--count-column; if neither, --rating-column none."
        )
    return None


def _numbers_lines(table: Table, name: str, order: str) -> bool:
    """Tell whether a column counts 1, 2, 3 within each order, and so never has one value twice."""
    values, codes = table.distinct(name, _ROWS_FOR_LINES)
    _, orders = table.distinct(order, _ROWS_FOR_LINES)
    has_long_orders = len(np.unique(orders)) < 0.8 * len(orders)
    distinct_lines = len(np.unique(orders.astype(np.int64) * len(values) + codes))
    return has_long_orders and distinct_lines == len(orders)


def _looks_like_stars(values: np.ndarray) -> bool:
    """Tell whether enough values crowd toward a top of 5 or 10."""
    top = values.max()
    return len(values) >= _ROWS_TO_TRUST_A_SCALE and top in (5, 10) and values.mean() > 0.62 * top
