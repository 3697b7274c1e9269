"""Builds item content from texts, counts, tags and vectors, and restates it for a trained model."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.bags import DEFAULT_VOCABULARY_SIZE, in_order, read_texts
from cdlkeras.data.content import TAG_MARK, Content, compact
from cdlkeras.data.ids import is_missing
from cdlkeras.data.splits import pair_rows
from cdlkeras.data.text.language_model import TextModel
from cdlkeras.data.text.tokenizer import Vocabulary, fold
from cdlkeras.errors import CDLError

_LARGEST = 1e15


def content_from(
    bag: Any = None,
    texts: Sequence[str] | None = None,
    vectors: Any = None,
    tags: Sequence[Sequence[str]] | None = None,
    vocabulary: Sequence[str] | None = None,
    items: int = 0,
) -> Content:
    """Make content of whichever forms are given. `items` counts them if none is."""
    if bag is not None and texts is not None:
        raise CDLError("Give the items' words as bag or as texts, not both.")
    if texts is not None:
        content = read_texts(list(texts), vocabulary)
    elif bag is not None:
        if np.ndim(bag) != 2:
            raise CDLError("bag must be a matrix, [items, vocabulary]. Give raw text as texts=.")
        content = Content.from_bag(bag, vocabulary)
    else:
        content = no_words(items if vectors is None else len(vectors))
    if tags is not None:
        content = with_tags(
            content, [() if is_missing(item_tags) else item_tags for item_tags in tags]
        )
    return content if vectors is None else with_vectors(content, vectors)


def no_words(items: int) -> Content:
    """Make content for items of which nothing is known."""
    return Content.from_bag(sp.csr_array((items, 0)), [])


def with_vectors(content: Content, vectors: Any) -> Content:
    """Check precomputed vectors, and give them to the items."""
    try:
        with np.errstate(over="ignore"):
            array = np.array(vectors, np.float32)
    except (TypeError, ValueError):
        raise CDLError("vectors must be numbers, and equally many for each item.") from None
    if array.ndim != 2 or len(array) != len(content) or not array.shape[1]:
        raise CDLError(
            f"vectors must be [{len(content):,}, dimensions], a row an item; got {[*array.shape]}."
        )
    bad = np.flatnonzero(~(np.abs(array) < _LARGEST).all(axis=1))
    if len(bad):
        raise CDLError(
            f"Row {bad[0] + 1} of the vectors holds NaN, or a number beyond {_LARGEST:g}, whose "
            "square the model could not hold. Correct it."
        )
    return replace(content, vectors=array)


def with_embeddings(content: Content, model: TextModel, cached: bool = False) -> Content:
    """Put a text model's vectors after any that the items have."""
    vectors = model.embed(content.texts or [""] * len(content), cached)
    if content.vectors is not None:
        vectors = np.hstack([content.vectors, vectors])
    return replace(content, vectors=vectors, text_model=model)


def as_label(tag: object) -> str:
    """Fold a tag, or a `column=value`, to the spelling by which it is compared."""
    return "=".join(part.strip() for part in fold(str(tag)).split("=", 1))


def with_labels(content: Content, tags: Sequence[Iterable[str]]) -> Content:
    """Add tags to filter by, which the encoder does not read."""
    if len(tags) != len(content) or any(isinstance(item_tags, str) for item_tags in tags):
        raise CDLError(f"tags must hold a list of tags for each of the {len(content):,} items.")
    pairs = zip(content.filled("labels"), tags, strict=True)
    labels = [tuple(sorted({*old, *map(as_label, new)} - {""})) for old, new in pairs]
    return replace(content, labels=labels)


def with_tags(content: Content, tags: Sequence[Sequence[str]]) -> Content:
    """Add labels, and put the commonest in the vocabulary, each as one entry."""
    content = with_labels(content, tags)
    names_by_item = [
        {TAG_MARK + as_label(tag) for tag in item_tags} - {TAG_MARK} for item_tags in tags
    ]
    counts = Counter(name for names in names_by_item for name in names)
    unknown = counts.keys() - set(content.vocabulary)
    commonest = sorted(unknown, key=lambda name: (-counts[name], name))[:DEFAULT_VOCABULARY_SIZE]
    vocabulary = Vocabulary([*content.vocabulary, *commonest], content.vocabulary.rules)

    column_of = {name: column for column, name in enumerate(vocabulary)}
    cells = [
        (row, column_of[name])
        for row, names in enumerate(names_by_item)
        for name in names
        if name in column_of
    ]
    rows, columns = np.array(cells, np.int32).reshape(-1, 2).T
    added = sp.coo_array((np.ones(len(cells)), (rows, columns)), (len(content), len(vocabulary)))
    return with_entries(replace(content, vocabulary=vocabulary), compact(added))


def with_entries(content: Content, added: sp.csr_array) -> Content:
    """Add entries to each item's bag, and after its tokens."""
    tokens = content.tokens
    bag = content.bag.copy()
    bag.resize(added.shape)
    if tokens is not None:
        rows = np.concatenate([pair_rows(tokens), pair_rows(added)])
        order = np.argsort(rows, kind="stable")
        columns = np.concatenate([tokens.data - 1, added.indices])
        tokens = in_order(rows[order], columns[order], len(content))
    return replace(content, bag=compact(bag + added), tokens=tokens)


def in_terms_of(known: Content, new: Content) -> Content:
    """Restate `new` for a model that reads `known`. Other words are lost, as in training."""
    return replace(
        _words_in_terms_of(known, new),
        vocabulary=known.vocabulary,
        named=known.named,
        vectors=_vectors_in_terms_of(known, new),
        text_model=known.text_model,
        labels=new.labels,
        texts=new.texts,
    )


def _words_in_terms_of(known: Content, new: Content) -> Content:
    """Move the bag and the tokens to `known`'s columns: by the text, by name, or by number."""
    vocabulary = known.vocabulary
    if new.vocabulary is vocabulary:
        return new
    if new.texts is not None and vocabulary and (known.named or any(new.texts)):
        require_named(known)
        from_texts = read_texts(new.texts, vocabulary, titles=new.titles)
        return with_entries(from_texts, _by_name(new, vocabulary, TAG_MARK))
    if new.named and (known.named or not new.vocabulary):
        if new.vocabulary == vocabulary:
            return new
        tokens = None
        if known.tokens is not None and not new.bag.nnz:
            tokens = read_texts([""] * len(new), vocabulary).tokens
        return replace(new, bag=_by_name(new, vocabulary, ""), tokens=tokens)
    if new.bag.shape[1] > len(vocabulary):
        raise CDLError(
            f"The new items use {new.bag.shape[1]:,} word ids, but the model knows "
            f"{len(vocabulary):,}. Number the words as they were in training."
        )
    bag = new.bag.copy()
    bag.resize(len(new), len(vocabulary))
    return replace(new, bag=bag)


def _vectors_in_terms_of(known: Content, new: Content) -> np.ndarray | None:
    """Return the new items' vectors, with the text model's part if `known` has one."""
    if known.text_model and new.text_model is None:
        assert known.vectors is not None
        given_width = known.vectors.shape[1] - len(known.text_model.probe)
        if given_width and new.vectors is None:
            new = replace(new, vectors=np.zeros((len(new), given_width), np.float32))
        new = with_embeddings(new, known.text_model)
    if known.vectors is not None and new.vectors is not None:
        require_width(known.vectors.shape[1], new.vectors.shape[1])
    return new.vectors


def require_named(known: Content) -> None:
    """Raise an error if the model's words have no names, so that it cannot read text."""
    if not known.named:
        raise CDLError(
            "The model was trained on a bag of words without its vocabulary, so it cannot read "
            "text. Train it again with the vocabulary (--vocabulary)."
        )


def require_width(known: int, given: int) -> None:
    """Raise an error if a vector is not as wide as the model's."""
    if known != given:
        raise CDLError(f"The model reads vectors of {known} numbers, not {given}.")


def _by_name(content: Content, vocabulary: Vocabulary, prefix: str) -> sp.csr_array:
    """Move the bag's columns whose names start with `prefix` to `vocabulary`'s places."""
    names = (fold(name) if name.startswith(prefix) else None for name in content.vocabulary)
    columns = np.array([vocabulary.columns.get(name or "", -1) for name in names], np.int32)
    entries = content.bag.tocoo()
    kept = columns[entries.col] >= 0
    places = (entries.row[kept], columns[entries.col[kept]])
    shape = (len(content), len(vocabulary))
    return compact(sp.coo_array((entries.data[kept], places), shape=shape))
