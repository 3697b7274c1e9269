"""Says what events earned, for a holdout's record."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from cdlkeras.data.facts import Force, Kind, digest
from cdlkeras.data.formats.names import plain
from cdlkeras.recommending.state import State
from cdlkeras.storage.changes import Event


def with_earnings(
    state: State,
    events: Sequence[Event],
    values: Sequence[float | None],
    order_ids: Sequence[str | None],
) -> list[Event]:
    """Give each of a request's events its value and its order. Their items are known."""
    prices = _prices(state, state.item_ids.find([event.item for event in events]))
    valued = [
        event._replace(value=_value_of(event, value, price), order=digest(order) if order else None)
        for event, value, price, order in zip(events, values, prices, order_ids, strict=True)
    ]
    # An order's lines of one item, such as two sizes, would otherwise pass for one sent twice.
    totals: dict[tuple[str, str, int | None, int], float] = defaultdict(float)
    keys = [(event.user, event.item, event.order, event.force) for event in valued]
    for key, event in zip(keys, valued, strict=True):
        totals[key] += event.value or 0
    return [
        event._replace(value=totals[key]) if event.order else event
        for key, event in zip(keys, valued, strict=True)
    ]


def _prices(state: State, items: np.ndarray) -> list[float]:
    """Look up some items in the column that is named as the price. Without one, they are 0."""
    columns = state.catalogue.form.attributes.columns
    names = [name for name in columns if columns[name].kind == "number" and "price" in plain(name)]
    if not names:
        return [0.0] * len(items)
    _, prices = state.catalogue.numbers_in(min(names, key=len))
    return list(np.nan_to_num(prices[items]).tolist())


def _value_of(event: Event, given: float | None, price: float) -> float:
    """A view is not worth the price. A refund costs its value, whichever sign that is sent with."""
    value = price if given is None else given
    if event.force == Force.REFUND:
        return -abs(value)
    return value if event.kind == Kind.LIKE and (event.force == Force.FIRM or given) else 0.0
