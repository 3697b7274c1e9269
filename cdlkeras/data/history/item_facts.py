"""What is said of an item, field by field, so that new tags leave its text alone."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.bags import read_texts
from cdlkeras.data.content import TAG_MARK, Content, compact
from cdlkeras.data.facts import Edit, Edits, digest
from cdlkeras.data.items import (
    in_terms_of,
    require_named,
    require_width,
    with_entries,
    with_vectors,
)
from cdlkeras.data.text.tokenizer import fold

CONTENT_FIELDS = ("text", "tags", "categories", "vector")
_NEVER = Edit(-np.inf, 0)


class Text(NamedTuple):
    """`words` are counts by name, for an item whose `raw` text is not known."""

    raw: str
    title: str
    words: dict[str, float]


class ItemFact(NamedTuple):
    """A field that is None is not spoken of. `embedding` is a text model's vector of `text`."""

    id: str
    time: float = -np.inf
    text: Text | None = None
    tags: Sequence[str] | None = None
    categories: Sequence[str] | None = None
    vector: Sequence[float] | None = None
    listed: bool | None = None
    embedding: np.ndarray | None = None

    def has_content(self) -> bool:
        return any(getattr(self, name) is not None for name in CONTENT_FIELDS)


def facts_in(ids: Sequence[str], content: Content, form: Content) -> Iterator[ItemFact]:
    """What some content says of its items, for a model that reads content of this `form`."""
    texts, known = content.texts or [""] * len(content), form.vocabulary
    bag = content.bag if any(texts) and content.vocabulary == known else None
    if not any(texts):
        bag = in_terms_of(replace(form, text_model=None, vectors=None), content).bag
    tagged = content.categories is None or any(x[:1] == TAG_MARK for x in content.vocabulary)
    given = _given_width(content)

    for row, (id, raw, title) in enumerate(zip(ids, texts, content.titles, strict=True)):
        if content.described is not None and row >= content.described:
            yield ItemFact(id)
            continue
        words, fields = {}, dict[str, Any]()
        if not raw and bag is not None:
            own = slice(*bag.indptr[row : row + 2])
            counts = zip(bag.indices[own].tolist(), bag.data[own].tolist(), strict=True)
            words = {known[x]: count for x, count in counts if known[x][:1] != TAG_MARK}
        if raw or title or words:
            fields["text"] = Text(raw, title, words)
        if content.categories is not None:
            fields["categories"] = content.categories[row]
        if content.labels is not None and tagged:
            others = fields.get("categories", ())
            fields["tags"] = tuple(x for x in content.labels[row] if x not in others)
        if content.vectors is not None:
            vector, embedding = content.vectors[row, :given], content.vectors[row, given:]
            fields["vector"] = vector if vector.any() else None
            fields["embedding"] = embedding if len(embedding) and form.text_model else None
        yield ItemFact(id, **fields)


def _given_width(content: Content) -> int:
    """Of the vectors, less a text model's part."""
    width = 0 if content.vectors is None else content.vectors.shape[1]
    return width - len(content.text_model.probe if content.text_model else ())


def content_of(facts: Sequence[ItemFact], form: Content) -> Content:
    """Whole items, in the vocabulary and the forms that a model reads."""
    texts = [fact.text or Text("", "", {}) for fact in facts]
    raw, vocabulary = [text.raw for text in texts], form.vocabulary
    if any(raw) and vocabulary:
        require_named(form)
    content = read_texts(raw, vocabulary, titles=[text.title for text in texts])
    entries = [
        (row, column, count)
        for row, (fact, text) in enumerate(zip(facts, texts, strict=True))
        for name, count in (*text.words.items(), *((TAG_MARK + x, 1) for x in fact.tags or ()))
        if (column := vocabulary.columns.get(fold(name))) is not None
    ]
    if entries:
        rows, columns, counts = zip(*entries, strict=True)
        added = sp.coo_array((counts, (rows, columns)), content.bag.shape)
        content = with_entries(content, compact(added))
    categories = [tuple(fact.categories or ()) for fact in facts]
    labels = [
        tuple(sorted({*(x.tags or ()), *own})) for x, own in zip(facts, categories, strict=True)
    ]
    content = replace(content, named=form.named, labels=labels, categories=categories)
    if form.vectors is None:
        return content
    return replace(with_vectors(content, _vectors(facts, raw, form)), text_model=form.text_model)


def _vectors(facts: Sequence[ItemFact], texts: list[str], form: Content) -> np.ndarray:
    assert form.vectors is not None
    given, vectors = _given_width(form), np.zeros((len(facts), form.vectors.shape[1]), np.float32)
    for own, fact in zip(vectors, facts, strict=True):
        if fact.vector is not None:
            require_width(given, len(fact.vector))
            own[:given] = fact.vector
        if fact.embedding is not None:
            own[given:] = fact.embedding
    if form.text_model and (rows := [n for n, x in enumerate(facts) if x.embedding is None]):
        vectors[rows, given:] = form.text_model.embed([texts[row] for row in rows])
    return vectors


def _digests(value: Any) -> list[int]:
    """The first is the one to keep. An older model knows a text only by its title or its words."""
    if isinstance(value, Text):
        forms = value.raw, value.title, value.words and repr(sorted(value.words.items()))
        return [digest(str(own)) for own in forms if own]
    return [digest("" if value is None else "|".join(map(str, np.asarray(value).tolist())))]


def says_the_same(old: Any, new: Any) -> bool:
    """Of two values of one field."""
    return _digests(old)[0] in _digests(new)


def _with(item: ItemFact, name: str, value: Any) -> ItemFact:
    old = getattr(item, name)
    if old == value if name in ("text", "listed") else says_the_same(old, value):
        return item
    item = item._replace(**{name: value})
    return item._replace(embedding=None) if name == "text" else item


def edited(item: ItemFact, edits: Edits, facts: Iterable[ItemFact]) -> tuple[ItemFact, Edits]:
    """Each field takes its latest change. An item that is unchanged comes back itself."""
    edits = dict(edits)
    for fact in facts:
        for name in (*CONTENT_FIELDS, "listed"):
            if (value := getattr(fact, name)) is not None:
                said = 0 if name == "listed" else _digests(getattr(item, name))[0]
                if fact.time > (edit := edits.get(name, _NEVER._replace(exported=said))).time:
                    item, edits[name] = _with(item, name, value), edit._replace(time=fact.time)
    return item, edits


def restated(item: ItemFact, edits: Edits, row: ItemFact) -> tuple[ItemFact, Edits]:
    """An export's row has no time, so it beats a change only if it differs from the last one."""
    edits = dict(edits)
    for name in CONTENT_FIELDS:
        if (value := getattr(row, name)) is not None:
            if name in edits:
                if edits[name].exported in (said := _digests(value)):
                    continue
                edits[name] = edits[name]._replace(exported=said[0])
            item = _with(item, name, value)
    return item, edits
