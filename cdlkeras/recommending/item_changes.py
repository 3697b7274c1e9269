"""Works out what facts about items do to a model. This is slow, so readers go on meanwhile."""

import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from cdlkeras.data.content import Content
from cdlkeras.data.facts import Edits
from cdlkeras.data.history.item_facts import ItemFact, content_of, edited, facts_in
from cdlkeras.data.pictures.files import warn_of_bad_pictures
from cdlkeras.errors import CDLError, examples
from cdlkeras.recommending.encoding import CODES, Encoder
from cdlkeras.recommending.state import State

_MOST_OF_LARGEST = 1000  # an outlier would set the scale of every item's vector at the next fit


class NewContent(NamedTuple):
    """Items' new content and codes, and the old codes of those among them that had any."""

    ids: list[str]
    content: Content
    codes: np.ndarray
    old_codes: np.ndarray


class PreparedItems(NamedTuple):
    """By id, when each item's parts were edited and whether it is listed; and any new content."""

    edits: dict[str, Edits]
    listed: dict[str, bool]
    content: NewContent | None = None


def current_facts(state: State, ids: list[str]) -> list[ItemFact]:
    """Describe these known items as they are now."""
    if not ids:
        return []
    rows = state.item_ids.find(ids)
    facts = facts_in(ids, state.catalogue.take(rows), state.catalogue.form)
    return [
        fact._replace(listed=bool(state.listed.array[row]))
        for fact, row in zip(facts, rows, strict=True)
    ]


def prepare_items(
    state: State,
    encoder: Encoder,
    facts: list[ItemFact],
    warn: bool = False,
) -> PreparedItems:
    """Lay the facts over their items, and encode those whose content changes."""
    facts_by_item = defaultdict(list)
    for fact in facts:
        facts_by_item[fact.id].append(fact)
        if fact.vector is not None:
            _require_scale(fact, state.catalogue.largest_number)
    known = [item for item in facts_by_item if item in state.item_ids]
    current = dict(zip(known, current_facts(state, known), strict=True))

    prepared = PreparedItems({}, {})
    changed = []
    for item, item_facts in facts_by_item.items():
        before = current.get(item, ItemFact(item, listed=True))
        after, edits = edited(before, state.edits.get(item, {}), item_facts)
        prepared.edits[item] = edits
        prepared.listed[item] = bool(after.listed)
        if item not in current or not _has_same_content(before, after):
            changed.append(after)
    if not changed:
        return prepared
    return prepared._replace(content=_encoded(state, encoder, changed, warn))


def _has_same_content(before: ItemFact, after: ItemFact) -> bool:
    return all(before.field(name) is after.field(name) for name in after.content_fields())


def _encoded(state: State, encoder: Encoder, items: list[ItemFact], warn: bool) -> NewContent:
    ids = [item.id for item in items]
    rows = state.item_ids.find(ids)
    is_known = rows >= 0
    is_liked = is_known & (state.items.log_counts.array[rows] > 0)
    content = content_of(items, state.catalogue.form)
    codes = encoder(content, is_liked)
    if state.reads == CODES:
        _require_codes(ids, is_known | codes.any(axis=1))
    if not np.isfinite(codes).all():
        raise CDLError("The model cannot place this content. Check its vector or its counts.")
    if warn:
        _warn_of_blank_items(ids, is_understood(state, content) & codes.any(axis=1))
        if "picture" in state.forms:
            warn_of_bad_pictures(content.pictures or ())
    old_codes = codes[:0]
    if is_known.any():
        old_codes = encoder(state.catalogue.take(rows[is_known]), is_liked[is_known])
    return NewContent(ids, content, codes, old_codes)


def is_understood(state: State, content: Content) -> np.ndarray:
    """Tell which items have anything that the encoder knows. One of raw inputs may know all."""
    return content.has_any() | bool({"text", "picture"} & {*state.forms})


def _warn_of_blank_items(ids: list[str], is_understood: np.ndarray) -> None:
    blank = [ids[place] for place in np.flatnonzero(~is_understood)]
    if blank:
        warnings.warn(
            f"{len(blank):,} item(s) have no word that the model knows, so it cannot tell whom "
            f"they suit: {examples(blank)}. Give more text, or retrain.",
            stacklevel=7,
        )


def _require_codes(ids: list[str], has_code: np.ndarray) -> None:
    lacking = [ids[place] for place in np.flatnonzero(~has_code)]
    if lacking:
        raise CDLError(
            f"This recommender has no encoder, so a new item needs its code: {examples(lacking)}. "
            "Give it as the item's vector, with vectors= (--vectors)."
        )


def _require_scale(fact: ItemFact, largest_known: float) -> None:
    largest = float(np.fmax.reduce(np.abs(np.asarray(fact.vector, float)), initial=0))
    if largest_known and largest > _MOST_OF_LARGEST * largest_known:
        raise CDLError(
            f"The vector of {examples([fact.id])} holds {largest:.3g}, and those that the model "
            f"knows reach {largest_known:.3g}. Give it on their scale."
        )
