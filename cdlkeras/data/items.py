"""Builds item content from texts, counts, tags and vectors, and restates it for a trained model."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.attributes.attributes import Attributes
from cdlkeras.data.attributes.cells import as_cell, values_in
from cdlkeras.data.attributes.column import Column
from cdlkeras.data.bags import DEFAULT_VOCABULARY_SIZE, in_order, read_texts, stop_words_in
from cdlkeras.data.content import PICTURE_VECTOR, TAG_MARK, Content, compact
from cdlkeras.data.ids import is_missing
from cdlkeras.data.pictures.files import located
from cdlkeras.data.pictures.picture_model import PictureModel
from cdlkeras.data.splits import pair_rows
from cdlkeras.data.text.language_model import TextModel
from cdlkeras.data.text.markup import without_markup
from cdlkeras.data.text.tokenizer import Vocabulary, fold
from cdlkeras.errors import CDLError, examples

_LARGEST = 1e15
_OTHER_INPUTS = (
    "bag",
    "tokens",
    "vectors",
    "columns",
    "text",
    "picture",
    "row",
    "is_liked",
    "target",
    "code",
)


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
    """Check precomputed vectors, and give them to the items. NaN is an unknown number."""
    array = _checked_array("vectors", vectors, np.float32)
    if array.ndim != 2 or len(array) != len(content) or not array.shape[1]:
        raise CDLError(
            f"vectors must be [{len(content):,}, dimensions], a row an item; got {[*array.shape]}."
        )
    return replace(content, vectors=array)


def with_features(content: Content, features: Mapping[str, Any]) -> Content:
    """Check arrays that have a row an item, and give them to the items under their names."""
    if not isinstance(features, Mapping):
        raise CDLError('Give features by name, as in {"audio": array}.')
    checked = dict(content.features)
    for name, values in features.items():
        if not (isinstance(name, str) and name.isidentifier()) or name in _OTHER_INPUTS:
            raise CDLError(
                f"A feature cannot be called {name!r}. Use letters, digits and _, and none of "
                f"{', '.join(_OTHER_INPUTS)}."
            )
        is_whole = (
            getattr(values, "dtype", None) is not None and np.asarray(values).dtype.kind in "iu"
        )
        array = _checked_array(name, values, np.int64 if is_whole else np.float32)
        if array.shape[:1] != (len(content),):
            raise CDLError(
                f"{name} must have {len(content):,} rows, one an item; got {[*array.shape]}."
            )
        checked[name] = array
    return replace(content, features=checked)


def _checked_array(name: str, rows: Any, dtype: type) -> np.ndarray:
    """Copy rows of numbers. A row that is None or all NaN is missing, and becomes zero."""
    try:
        if isinstance(rows, list | tuple) and any(row is None for row in rows):
            shape = next((np.shape(row) for row in rows if row is not None), (1,))
            rows = [np.zeros(shape) if row is None else row for row in rows]
        with np.errstate(over="ignore"):
            array: np.ndarray = np.array(rows, dtype, ndmin=1)
    except (TypeError, ValueError):
        raise CDLError(f"{name} must be numbers, and equally many for each item.") from None
    within_row = tuple(range(1, array.ndim))
    bad = np.flatnonzero((np.abs(array) >= _LARGEST).any(axis=within_row))
    if len(bad):
        raise CDLError(
            f"Row {bad[0] + 1} of the {name} holds a number beyond {_LARGEST:g}, whose square the "
            "model could not hold. Correct it."
        )
    array[np.isnan(array).all(axis=within_row)] = 0
    return array


def with_cells(content: Content, columns: Mapping[str, Sequence[Any]]) -> Content:
    """Give the items a caller's values, a list for each column, for a model to read."""
    cells = {}
    for name, values in columns.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != len(content):
            raise CDLError(
                f"columns[{name!r}] must hold a value for each of the {len(content):,} items."
            )
        cells[name] = list(map(as_cell, values))
    return replace(content, attributes=Attributes(cells))


def require_readable(known: Content, new: Content) -> None:
    """Refuse a caller's columns and features, unless a model that reads `known` can read them."""
    for what, given, names in (
        ("column", new.attributes.cells, known.attributes.columns),
        ("feature", new.features, known.features),
    ):
        unknown = [name for name in given if name not in names]
        if unknown:
            listed = examples(names, 12) if names else "none"
            raise CDLError(f"The model has no {what} {examples(unknown)}. It has {listed}.")
    for problem in _unread_cells(known, new):
        raise CDLError(f"{problem}.")


def warn_of_unread_cells(known: Content, new: Content) -> None:
    """Warn of a table's cells that a model which reads `known` cannot read."""
    for problem in _unread_cells(known, new):
        warnings.warn(f"{problem}, which counts as missing.", stacklevel=4)


def _unread_cells(known: Content, new: Content) -> Iterator[str]:
    for name, column in known.attributes.columns.items():
        unread = sorted(filter(column.cannot_read, set(new.attributes.cells.get(name, ()))))
        if unread:
            unit = f" in {column.unit}" if column.unit else ""
            yield f"{name!r} needs a {column.kind}{unit}; got {examples(unread)}"


def with_local_pictures(known: Content, new: Content) -> Content:
    """Spell a caller's paths in full, so that they hold in a process with another folder."""
    column = known.attributes.picture_column
    if column is None or column not in new.attributes.cells:
        return new
    paths = [located(Path(), path) for path in new.attributes.cells[column]]
    return replace(new, attributes=Attributes({**new.attributes.cells, column: paths}))


def with_picture_vectors(content: Content, model: PictureModel, column: str) -> Content:
    """Embed the pictures of a column. An item whose file cannot be read keeps any old vector."""
    paths = content.attributes.cells.get(column)
    if paths is None:
        return content
    vectors = model.embed(paths)
    if PICTURE_VECTOR in content.features:
        is_lacking = ~vectors.any(axis=1)
        vectors[is_lacking] = content.features[PICTURE_VECTOR][is_lacking]
    features = {**content.features, PICTURE_VECTOR: vectors}
    return replace(content, features=features, picture_model=model)


def with_pictures_for(known: Content, new: Content) -> Content:
    """Embed new items' pictures, if a model that reads `known` needs that."""
    column = known.attributes.picture_column
    if known.picture_model is None or column is None or new.picture_model:
        return new
    return with_picture_vectors(new, known.picture_model, column)


def with_embeddings(content: Content, model: TextModel, cached: bool = False) -> Content:
    """Put a text model's vectors after any that the items have."""
    vectors = model.embed(content.texts or [""] * len(content), cached)
    if content.vectors is not None:
        vectors = np.hstack([content.vectors, vectors])
    return replace(content, vectors=vectors, text_model=model)


def as_label(tag: object) -> str:
    """Fold a tag, or a `column=value`, to the spelling by which it is compared."""
    return "=".join(part.strip() for part in fold(str(tag)).split("=", 1))


def tags_in(cells: Sequence[str]) -> list[str]:
    """Split some cells that list tags."""
    return [tag for cell in cells for tag in values_in(without_markup(cell), "|,;", wrapped=True)]


def categories_in(cells: Mapping[str, Sequence[str]], columns: Mapping[str, Column]) -> list[str]:
    """Split an item's cells of columns such as "genres", each as its column is written."""
    found = []
    for name, own in cells.items():
        if name not in columns:
            found += tags_in(own)
        elif columns[name].kind == "category":
            found += [one for cell in own for one in columns[name].values(without_markup(cell))]
    return found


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


def with_a_word(content: Content) -> Content:
    """Give items that have no words a vocabulary of one that never occurs, for layers to fit."""
    if content.vocabulary:
        return content
    vocabulary = Vocabulary([TAG_MARK], content.vocabulary.rules)
    blank = read_texts([""] * len(content), vocabulary)
    return replace(content, bag=blank.bag, tokens=blank.tokens, vocabulary=vocabulary)


def with_stop_words(content: Content) -> Content:
    """Put the stop words back among the tokens, for an encoder to which "not" matters."""
    vocabulary = content.vocabulary
    if vocabulary.uncounted or not any(content.texts or ()):
        return content
    used = stop_words_in(content.filled("texts"), vocabulary.rules)
    added = [word for word in used if word not in vocabulary.columns]
    longer = Vocabulary([*vocabulary, *added], vocabulary.rules, uncounted=len(added))
    reread = _words_in_terms_of(replace(content, vocabulary=longer), content)
    return replace(content, bag=reread.bag, tokens=reread.tokens, vocabulary=longer)


def in_terms_of(known: Content, new: Content) -> Content:
    """Restate `new` for a model that reads `known`. Other words are lost, as in training."""
    return replace(
        _words_in_terms_of(known, new),
        vocabulary=known.vocabulary,
        named=known.named,
        vectors=_vectors_in_terms_of(known, new),
        text_model=known.text_model,
        attributes=new.attributes.read_as(known.attributes.columns, len(new)),
        features=with_pictures_for(known, new).features_like(known),
        picture_model=known.picture_model,
        labels=new.labels,
        texts=new.texts,
        layouts=new.layouts,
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
    if known.given_width and new.vectors is None:
        new = replace(new, vectors=np.zeros((len(new), known.given_width), np.float32))
    if known.text_model and new.text_model is None:
        new = with_embeddings(new, known.text_model)
    if known.vectors is not None and new.vectors is not None:
        require_width(known.vectors.shape[1], new.vectors.shape[1])
    return new.vectors


def require_named(known: Content) -> None:
    """Raise an error if the model's words have no names, so that it cannot read text."""
    if not known.named:
        raise CDLError(
            "The model was trained on a bag of words without its vocabulary, so it cannot read "
            "text. Leave the text out, or train again with the vocabulary (--vocabulary)."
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
