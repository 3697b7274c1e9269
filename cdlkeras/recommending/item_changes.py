"""Works out what facts about items do to a model. This is slow, so readers go on meanwhile."""

import os
import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from cdlkeras.data.content import Content
from cdlkeras.data.facts import Edits
from cdlkeras.data.history.item_edits import InTable, edited, with_in_table, with_passages
from cdlkeras.data.history.item_facts import ItemFact, content_of, facts_in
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
    form = state.catalogue.form
    facts = facts_in(ids, state.catalogue.take(rows), form)
    return [
        with_passages(fact, form)._replace(listed=bool(state.listed.array[row]))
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
    pictured: dict[str, ItemFact] = {}
    for item, item_facts in facts_by_item.items():
        before = current.get(item, ItemFact(item, listed=True))
        after, edits = edited(before, state.edits.get(item, {}), item_facts, state.catalogue.form)
        prepared.edits[item] = edits if item in current else with_in_table(edits, InTable.NEVER)
        prepared.listed[item] = bool(after.listed)
        if _names_picture(state, after, edits):
            pictured[item] = max(item_facts, key=lambda fact: fact.time if fact.code else -np.inf)
        if item not in current or item in pictured or not _has_same_content(before, after):
            changed.append(after)
    if not changed:
        return prepared
    return prepared._replace(content=_encoded(state, encoder, changed, pictured, warn))


def _has_same_content(before: ItemFact, after: ItemFact) -> bool:
    return all(before.field(name) is after.field(name) for name in after.content_fields())


def _picture_field(state: State) -> str:
    return f"cells/{state.catalogue.form.attributes.picture_column}"


def _names_picture(state: State, item: ItemFact, edits: Edits) -> bool:
    """Tell whether an edit gives the encoder a picture, which may be new under its old name."""
    field = _picture_field(state)
    is_edited = edits.get(field) != state.edits.get(item.id, {}).get(field)
    return bool(is_edited and item.field(field) and "picture" in state.forms)


def with_codes(facts: list[ItemFact], state: State, prepared: PreparedItems) -> list[ItemFact]:
    """Give each fact that names a picture its item's code, in case the file is gone later."""
    if "picture" not in state.forms or prepared.content is None:
        return facts
    codes = dict(zip(prepared.content.ids, prepared.content.codes, strict=True))
    return [
        fact._replace(code=(state.origin.trained_at, codes[fact.id]))
        if fact.field(_picture_field(state)) and fact.id in codes
        else fact
        for fact in facts
    ]


def _encoded(
    state: State, encoder: Encoder, items: list[ItemFact], pictured: dict[str, ItemFact], warn: bool
) -> NewContent:
    """Encode some items. Those that are `pictured` have just been given a picture, by that fact."""
    ids = [item.id for item in items]
    rows = state.item_ids.find(ids)
    is_known = rows >= 0
    is_liked = is_known & (state.items.log_counts.array[rows] > 0)
    content = content_of(items, state.catalogue.form)
    codes = np.array(encoder(content, is_liked))
    for place, item in enumerate(items):
        trained_at, code = pictured.get(item.id, item).code or (None, ())
        is_ours = trained_at == state.origin.trained_at and len(code) == codes.shape[1]
        if is_ours and not os.path.isfile(item.field(_picture_field(state))):
            codes[place] = code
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
        # The old picture's file may be gone, or may hold the new one.
        is_pictured = np.array([item in pictured for item in ids])[is_known, None]
        old_codes = np.where(is_pictured, state.items.codes.array[rows[is_known]], old_codes)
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
