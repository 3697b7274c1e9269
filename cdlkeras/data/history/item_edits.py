"""Lays edits and exports' rows over an item. Each field keeps its latest value."""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from cdlkeras.data.content import Content
from cdlkeras.data.facts import Edit, Edits, digest
from cdlkeras.data.history.item_facts import ItemFact
from cdlkeras.data.history.passages import (
    NO_TEXT,
    Text,
    categories_of,
    passages_given,
    passages_of,
    text_of,
    without_repeats,
)


class InTable(IntEnum):
    """What the item table has said of an item, as the `exported` of its edit of "listed"."""

    YES = 0
    NEVER = 1  # it was added by itself, and no export has had it yet
    NO_MORE = 2  # it was removed because an export lacked it


_NO_EDIT = Edit(-np.inf, InTable.YES)


def in_table(edits: Edits) -> int:
    """Tell what the item table has said of an item."""
    return edits.get("listed", _NO_EDIT).exported


def with_in_table(edits: Edits, said: InTable) -> Edits:
    """Note what the item table says of an item."""
    return edits | {"listed": edits.get("listed", _NO_EDIT)._replace(exported=int(said))}


def edited(
    item: ItemFact, edits: Edits, facts: Iterable[ItemFact], form: Content
) -> tuple[ItemFact, Edits]:
    """Give each field its latest change. A field that is unchanged keeps its very value."""
    edits = dict(edits)
    before = item = with_passages(item, form)
    for whole_fact in facts:
        fact = _by_column(whole_fact, item, form)
        for name in (*fact.content_fields(), "listed"):
            value = fact.field(name)
            if value is None:
                continue
            edit = edits.get(name) or _before_any_edit(item, name, edits)
            if fact.time > edit.time:
                item = _with(item, name, value)
                edits[name] = edit._replace(time=fact.time)
                if name == "listed" and in_table(edits) == InTable.NO_MORE:
                    edits = with_in_table(edits, InTable.YES)
    return _with_text(before, item, form), edits


def restated(item: ItemFact, edits: Edits, row: ItemFact, form: Content) -> tuple[ItemFact, Edits]:
    """Apply an export's row. It has no time, so it beats an edit only if the export changed.

    An item that is unchanged comes back itself.
    """
    edits = dict(edits)
    if form.columns and row.text and "text" in edits:  # an older model's edit of the whole text
        if edits["text"].exported in _digests(row.text):
            row = row._replace(text=None)
        else:
            edits["text"] = edits["text"]._replace(exported=_digests(row.text)[0])
    before = after = with_passages(item, form)
    row = _by_column(row, before, form)
    for name in row.content_fields():
        value = row.field(name)
        if name in edits:
            digests = _digests(value)
            if edits[name].exported in digests:
                continue
            edits[name] = edits[name]._replace(exported=digests[0])
        after = _with(after, name, value)
    return item if after is before else _with_text(before, after, form), edits


def has_new_prose(item: ItemFact, fact: ItemFact, form: Content) -> bool:
    """Tell whether a fact gives an item other text, beyond its categories."""
    item = with_passages(item, form)
    fact = _by_column(fact, item, form)
    if fact.text is not None:
        return not _says_the_same(item.text, fact.text)
    return any(
        not _says_the_same((item.passages or {}).get(name), cells)
        for name, cells in (fact.passages or {}).items()
        if name not in form.attributes.columns
    )


def with_passages(item: ItemFact, form: Content) -> ItemFact:
    """Give an item its text by column too, if the model's text came in named columns."""
    if not form.columns or item.passages is not None:
        return item
    return item._replace(passages=passages_of(item.text or NO_TEXT, item.cells or {}, form))


def _by_column(fact: ItemFact, item: ItemFact, form: Content) -> ItemFact:
    """Restate a fact so that it speaks only of the columns that it was given."""
    if fact.tags is not None and fact.tag_columns:
        fact = fact._replace(tags=sorted({*fact.tags, *_tags_of_other_columns(item, fact)}))
    if not form.columns or (fact.text and not fact.text.raw):
        return fact
    # A category is in the text too, where a search finds it.
    passages: dict[str, Sequence[str]] = {
        name: [cell] if cell else []
        for name, cell in (fact.cells or {}).items()
        if name in form.columns
    }
    if fact.text:
        passages |= passages_given(fact.text, item.text or NO_TEXT, item.passages or {}, form)
        passages = dict(without_repeats(passages, form))
    return fact._replace(text=None, passages=passages | dict(fact.passages or {}))


def _tags_of_other_columns(item: ItemFact, fact: ItemFact) -> Iterable[str]:
    for tag in item.tags or ():
        column, is_named, value = tag.partition("=")
        if is_named and column not in fact.tag_columns:
            yield from (tag, value)


def _with_text(before: ItemFact, after: ItemFact, form: Content) -> ItemFact:
    """Bring an item's text and categories in step with its columns, if any of those changed."""
    passages = after.passages
    if passages is None or (passages is before.passages and after.categories is before.categories):
        return after
    categories = categories_of(passages, form)
    if categories is not None:
        after = _with(after, "categories", categories)
    changed = {name for name in passages if passages[name] is not (before.passages or {}).get(name)}
    # An older model may know an item only by its words, which a category must not replace.
    is_only_words = bool(after.text and after.text.words)
    if not changed or (is_only_words and changed <= form.attributes.columns.keys()):
        return after
    return _with(after, "text", text_of(passages, form))


def _digests(value: Any) -> list[int]:
    """Hash each form of a field's value. The first is the one to keep.

    A text has several, since an older model knows it only by its title or its words.
    """
    if isinstance(value, Text):
        words = repr(sorted(value.words.items())) if value.words else ""
        return [digest(form) for form in (value.raw, value.title, words) if form]
    if value is None:
        return [digest("")]
    is_texts = isinstance(value, list | tuple) and all(isinstance(one, str) for one in value)
    return [digest("|".join(value if is_texts else map(str, np.ravel(value).tolist())))]


def _says_the_same(old: Any, new: Any) -> bool:
    return _digests(old)[0] in _digests(new)


def _with(item: ItemFact, name: str, value: Any) -> ItemFact:
    """Set one field. If that changes nothing, the item itself comes back."""
    old = item.field(name)
    is_same = old == value if name in ("text", "listed") else _says_the_same(old, value)
    if is_same:
        return item
    has_new_words = name == "text" and (old or NO_TEXT).raw != value.raw
    item = item.with_field(name, value)
    return item._replace(embedding=None) if has_new_words else item


def _before_any_edit(item: ItemFact, name: str, edits: Edits) -> Edit:
    """Note what the export said of a field, which is what the field still holds."""
    if name == "listed":
        return _NO_EDIT
    # An older model's edit of the whole text was one of each column.
    since = edits["text"].time if name.startswith("passages/") and "text" in edits else -np.inf
    return Edit(since, _digests(item.field(name))[0])
