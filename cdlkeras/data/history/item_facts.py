"""What is said of an item, field by field, so that new tags leave its text alone."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.attributes.attributes import Attributes
from cdlkeras.data.bags import read_texts
from cdlkeras.data.content import PICTURE_VECTOR, TAG_MARK, Content, compact, require_shape
from cdlkeras.data.history.passages import NO_TEXT, Passages, Text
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
_GROUPS = ("cells", "features", "passages")  # each entry is a field of its own, as "cells/price"


class ItemFact(NamedTuple):
    """What is said of an item at one time.

    A field that is None is not spoken of. `embedding` is a text model's vector of `text`.
    `passages` are the text by column. `tags` say nothing of any but the `tag_columns`, if there are
    some. `code` is when a model was trained, and what its encoder made of the item's picture.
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
    passages: Passages | None = None
    tag_columns: Sequence[str] = ()
    code: tuple[float | None, Any] | None = None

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
    layouts = content.filled("layouts")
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
            fields["text"] = Text(raw, title, words, layouts[row])
        if content.categories is not None:
            fields["categories"] = content.categories[row]
        if content.labels is not None and speaks_of_tags:
            categories = fields.get("categories", ())
            fields["tags"] = tuple(tag for tag in content.labels[row] if tag not in categories)
            fields["tag_columns"] = content.tag_columns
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
    content = replace(content, layouts=[text.layout for text in texts])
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
