"""What is said of an item, field by field, so that new tags leave its text alone."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.attributes.attributes import Attributes
from cdlkeras.data.bags import read_texts
from cdlkeras.data.content import PICTURE_VECTOR, TAG_MARK, Content, compact, require_shape
from cdlkeras.data.facts import Edit, Edits, digest
from cdlkeras.data.items import (
    in_terms_of,
    require_named,
    require_width,
    with_entries,
    with_features,
    with_pictures_for,
    with_vectors,
)
from cdlkeras.data.text.tokenizer import fold

_PLAIN_FIELDS = ("text", "tags", "categories", "vector")
_GROUPS = ("cells", "features")  # in which each entry is a field of its own, as "cells/price"


class Text(NamedTuple):
    """An item's text. `words` are counts by name, for an item whose `raw` text is not known."""

    raw: str
    title: str
    words: dict[str, float]


NO_TEXT = Text("", "", {})


class ItemFact(NamedTuple):
    """What is said of an item at one time.

    A field that is None is not spoken of. `embedding` is a text model's vector of `text`.
    """

    id: str
    time: float = -np.inf
    text: Text | None = None
    tags: Sequence[str] | None = None
    categories: Sequence[str] | None = None
    vector: Sequence[float] | None = None
    listed: bool | None = None
    embedding: np.ndarray | None = None
    cells: Mapping[str, str] | None = None
    features: Mapping[str, Any] | None = None

    def content_fields(self) -> list[str]:
        """Name the fields of content that it speaks of."""
        names = [name for name in _PLAIN_FIELDS if getattr(self, name) is not None]
        for group in _GROUPS:
            names += [f"{group}/{key}" for key in getattr(self, group) or ()]
        return names

    def field(self, name: str) -> Any:
        """Return one field's value, or None."""
        group, _, key = name.partition("/")
        value = getattr(self, group)
        return (value or {}).get(key) if group in _GROUPS else value

    def with_field(self, name: str, value: Any) -> "ItemFact":
        """Return a copy with one field set."""
        group, _, key = name.partition("/")
        if group in _GROUPS:
            value = {**(getattr(self, group) or {}), key: value}
        return self._replace(**{group: value})


def facts_in(ids: Sequence[str], content: Content, form: Content) -> Iterator[ItemFact]:
    """State what some content says of its items, for a model that reads content of this `form`."""
    texts = content.texts or [""] * len(content)
    bag = _bag_in_terms_of(form, content)
    # Without a tag among its words, labels that came with categories say nothing of the tags.
    speaks_of_tags = content.categories is None or any(map(_is_tag, content.vocabulary))
    given_width = content.given_width
    content = with_pictures_for(form, content)
    cells = content.attributes.cells
    columns = [name for name in form.attributes.columns if name in cells]
    features = [name for name in form.features if name in content.features]

    for row, (item, raw, title) in enumerate(zip(ids, texts, content.titles, strict=True)):
        fields: dict[str, Any] = {}
        if content.described is not None and row >= content.described:
            yield ItemFact(item)
            continue
        words = {} if raw or bag is None else _word_counts(bag, row, form.vocabulary)
        if raw or title or words:
            fields["text"] = Text(raw, title, words)
        if content.categories is not None:
            fields["categories"] = content.categories[row]
        if content.labels is not None and speaks_of_tags:
            categories = fields.get("categories", ())
            fields["tags"] = tuple(tag for tag in content.labels[row] if tag not in categories)
        if content.vectors is not None:
            vector = content.vectors[row, :given_width]
            embedding = content.vectors[row, given_width:]
            fields["vector"] = vector if vector.any() else None
            fields["embedding"] = embedding if len(embedding) and form.text_model else None
        if columns:
            fields["cells"] = {name: cells[name][row] for name in columns}
        if features:
            # A picture that was taken away takes its vector along.
            has_no_picture = fields.get("cells", {}).get(form.attributes.picture_column) == ""
            fields["features"] = {
                name: content.features[name][row]
                for name in features
                if content.features[name][row].any() or (name == PICTURE_VECTOR and has_no_picture)
            }
        yield ItemFact(item, **fields)


def _is_tag(entry: str) -> bool:
    return entry.startswith(TAG_MARK)


def _bag_in_terms_of(form: Content, content: Content) -> sp.csr_array | None:
    """Return the bag that stands in for missing texts, in the model's columns, if there is one."""
    if not any(content.texts or ()):
        only_words = replace(form, text_model=None, vectors=None, picture_model=None, features={})
        return in_terms_of(only_words, content).bag
    return content.bag if content.vocabulary == form.vocabulary else None


def _word_counts(bag: sp.csr_array, row: int, vocabulary: Sequence[str]) -> dict[str, float]:
    entries = slice(bag.indptr[row], bag.indptr[row + 1])
    names = [vocabulary[column] for column in bag.indices[entries].tolist()]
    counts = bag.data[entries].tolist()
    return {name: count for name, count in zip(names, counts, strict=True) if not _is_tag(name)}


def content_of(facts: Sequence[ItemFact], form: Content) -> Content:
    """Make content of whole items, in the vocabulary and the forms that a model reads."""
    texts = [fact.text or NO_TEXT for fact in facts]
    raw_texts = [text.raw for text in texts]
    if any(raw_texts) and form.vocabulary:
        require_named(form)
    content = read_texts(raw_texts, form.vocabulary, titles=[text.title for text in texts])
    content = _with_words_and_tags(content, facts)

    categories = [tuple(fact.categories or ()) for fact in facts]
    labels = [tuple(sorted({*(fact.tags or ()), *(fact.categories or ())})) for fact in facts]
    content = replace(content, named=form.named, labels=labels, categories=categories)
    content = replace(
        content, attributes=_attributes(facts, form), picture_model=form.picture_model
    )
    content = with_features(content, {name: _feature(facts, name, form) for name in form.features})
    if form.vectors is None:
        return content
    content = with_vectors(content, _vectors(facts, raw_texts, form))
    return replace(content, text_model=form.text_model)


def _attributes(facts: Sequence[ItemFact], form: Content) -> Attributes:
    columns = form.attributes.columns
    cells = {name: [(fact.cells or {}).get(name, "") for fact in facts] for name in columns}
    return Attributes(cells, columns)


def _feature(facts: Sequence[ItemFact], name: str, form: Content) -> np.ndarray:
    """Stack the items' rows of one feature. An item that has none gets zeros."""
    known = form.features[name]
    values = np.zeros((len(facts), *known.shape[1:]), known.dtype)
    for row, fact in enumerate(facts):
        given = (fact.features or {}).get(name)
        if given is not None:
            require_shape(name, known.shape[1:], np.shape(given))
            values[row] = given
    return values


def _with_words_and_tags(content: Content, facts: Sequence[ItemFact]) -> Content:
    """Add to the bag the counted words and the tags that the vocabulary has."""
    entries = []
    for row, fact in enumerate(facts):
        words = (fact.text or NO_TEXT).words.items()
        tags = [(TAG_MARK + tag, 1) for tag in fact.tags or ()]
        for name, count in (*words, *tags):
            column = content.vocabulary.columns.get(fold(name))
            if column is not None:
                entries.append((row, column, count))
    if not entries:
        return content
    rows, columns, counts = zip(*entries, strict=True)
    added = sp.coo_array((counts, (rows, columns)), content.bag.shape)
    return with_entries(content, compact(added))


def _vectors(facts: Sequence[ItemFact], texts: list[str], form: Content) -> np.ndarray:
    """Put each item's given vector beside its embedding, which is made if it has none."""
    assert form.vectors is not None
    given_width = form.given_width
    vectors = np.zeros((len(facts), form.vectors.shape[1]), np.float32)
    for row, fact in enumerate(facts):
        if fact.vector is not None:
            require_width(given_width, len(fact.vector))
            vectors[row, :given_width] = fact.vector
        if fact.embedding is not None:
            vectors[row, given_width:] = fact.embedding
    to_embed = [row for row, fact in enumerate(facts) if fact.embedding is None]
    if form.text_model and to_embed:
        vectors[to_embed, given_width:] = form.text_model.embed([texts[row] for row in to_embed])
    return vectors


def _digests(value: Any) -> list[int]:
    """Hash each form of a field's value. The first is the one to keep.

    A text has several, since an older model knows it only by its title or its words.
    """
    if isinstance(value, Text):
        words = repr(sorted(value.words.items())) if value.words else ""
        return [digest(form) for form in (value.raw, value.title, words) if form]
    if value is None:
        return [digest("")]
    return [digest("|".join(map(str, np.ravel(value).tolist())))]


def says_the_same(old: Any, new: Any) -> bool:
    """Tell whether two values of one field are the same."""
    return _digests(old)[0] in _digests(new)


def _with(item: ItemFact, name: str, value: Any) -> ItemFact:
    """Set one field. If that changes nothing, the item itself comes back."""
    old = item.field(name)
    is_same = old == value if name in ("text", "listed") else says_the_same(old, value)
    if is_same:
        return item
    item = item.with_field(name, value)
    return item._replace(embedding=None) if name == "text" else item


def edited(item: ItemFact, edits: Edits, facts: Iterable[ItemFact]) -> tuple[ItemFact, Edits]:
    """Give each field its latest change. An item that is unchanged comes back itself."""
    edits = dict(edits)
    for fact in facts:
        for name in (*fact.content_fields(), "listed"):
            value = fact.field(name)
            if value is None:
                continue
            edit = edits.get(name) or _before_any_edit(item, name)
            if fact.time > edit.time:
                item = _with(item, name, value)
                edits[name] = edit._replace(time=fact.time)
    return item, edits


def _before_any_edit(item: ItemFact, name: str) -> Edit:
    """Note what the export said of a field, which is what the field still holds."""
    return Edit(-np.inf, 0 if name == "listed" else _digests(item.field(name))[0])


def restated(item: ItemFact, edits: Edits, row: ItemFact) -> tuple[ItemFact, Edits]:
    """Apply an export's row. It has no time, so it beats an edit only if the export changed."""
    edits = dict(edits)
    for name in row.content_fields():
        value = row.field(name)
        if name in edits:
            digests = _digests(value)
            if edits[name].exported in digests:
                continue
            edits[name] = edits[name]._replace(exported=digests[0])
        item = _with(item, name, value)
    return item, edits
