"""Adds to the items what other files say of them: tags, and precomputed vectors."""

import os
from typing import Any

import numpy as np

from cdlkeras.data.columns import item_roles
from cdlkeras.data.columns.item_table import Items
from cdlkeras.data.columns.values import first_repeat, read_ids, read_numbers
from cdlkeras.data.formats import citeulike
from cdlkeras.data.formats.names import candidates, look_of
from cdlkeras.data.formats.sources import open_source
from cdlkeras.data.formats.table import LIST_SEPARATOR, Table
from cdlkeras.data.formats.textfile import TextFile, format_suffix
from cdlkeras.data.ids import Ids
from cdlkeras.data.items import no_words, with_tags, with_vectors
from cdlkeras.data.options import ReadOptions
from cdlkeras.errors import CDLError, examples


def add_tags(items: Items, pair_column: str | None, options: ReadOptions) -> None:
    """Add tags from (item, tag) rows, or from CiteULike lists with a line an item or a tag."""
    source = open_source(options.tags, "the tags", options)
    if isinstance(source, TextFile):
        rows, names = _tags_from_lists(source, items.ids, options)
    else:
        rows, names = _tags_from_table(source, items.ids, pair_column)
    is_unknown = rows < 0
    if is_unknown.mean() > 0.8:
        raise CDLError(
            f"The items in {source.name} are not those of {items.name}. Check the files."
        )
    tags_by_item: list[list[str]] = [[] for _ in items.ids]
    for row, name in zip(rows, names, strict=True):
        if row >= 0:
            tags_by_item[row].extend(name.split(LIST_SEPARATOR))
    items.content = with_tags(items.content, tags_by_item)

    note = f"{sum(map(any, tags_by_item)):,} item(s) have tags from {source.name}"
    if is_unknown.any():
        note += f"; left out {is_unknown.sum():,} of unknown items"
    items.notes.append(note)


def _tags_from_lists(
    file: TextFile, ids: Ids, options: ReadOptions
) -> tuple[np.ndarray, list[str]]:
    """Return each entry's item row, and its tag."""
    lists = citeulike.read_id_lists(file, of="tag or item")
    has_a_line_an_item = lists.shape[0] == len(ids)
    item_numbers = lists.row if has_a_line_an_item else lists.col
    tag_numbers = lists.col if has_a_line_an_item else lists.row
    rows = ids.find(item_numbers.tolist())
    if options.tag_names is None:
        return rows, [str(number) for number in tag_numbers]
    names = citeulike.read_names(TextFile.read(options.tag_names, options.encoding))
    if tag_numbers.max(initial=0) >= len(names):
        raise CDLError(f"{options.tag_names} has too few lines for {file.name}.")
    return rows, [names[number] for number in tag_numbers]


def _tags_from_table(
    table: Table, ids: Ids, pair_column: str | None
) -> tuple[np.ndarray, list[str]]:
    """Return each row's item row, and its tag."""
    id_column = item_roles.id_column(table, None, pair_column)
    others = [name for name in table.columns if name != id_column]
    tag_columns = candidates("tag", others) or others
    if len(tag_columns) != 1:
        raise CDLError(f"{table.name} needs one column called 'tag'; it has {examples(others)}.")
    tagged = read_ids(table, id_column)
    return ids.find(tagged.ids)[tagged.codes], table.texts(tag_columns[0])


def add_vectors(items: Items | None, source: Any, pair_column: str | None) -> Items:
    """Add vectors from an array or `.npy` file in the items' order, or from a table with ids."""
    name, ids, vectors = _read_vectors(source, pair_column)
    if items is None:
        count = len(vectors) if vectors.ndim else 0
        items = Items(name, Ids(range(count), "item") if ids is None else ids, no_words(count))
    elif ids is not None:
        rows = ids.find(items.ids)
        matched = int((rows >= 0).sum())
        if not matched:
            raise CDLError(
                f"{name} has a vector for none of the items. Its ids look like {examples(ids)}, "
                f"and theirs like {examples(items.ids)}."
            )
        if len(ids) > matched:
            items.notes.append(f"left out {len(ids) - matched:,} vector(s) of unknown items")
        vectors = np.where(rows[:, None] >= 0, vectors[rows], np.nan)
    try:
        items.content = with_vectors(items.content, vectors)
    except CDLError as problem:
        raise CDLError(f"{name}: {problem}") from None
    items.notes.append(f"vectors of {vectors.shape[1]:,} numbers from {name}")
    _note_missing(items)
    return items


def _note_missing(items: Items) -> None:
    vectors = items.content.vectors
    assert vectors is not None
    gaps = {"no vector": ~vectors.any(axis=1), "a gap in their vector": np.isnan(vectors).any(1)}
    for gap, has_gap in gaps.items():
        if has_gap.any():
            ids = examples(items.ids.take(np.flatnonzero(has_gap)))
            items.notes.append(f"{has_gap.sum():,} item(s) have {gap} ({ids}), and do without")


def _read_vectors(source: Any, pair_column: str | None) -> tuple[str, Ids | None, np.ndarray]:
    """Return the source's name, its ids if it has any, and its vectors."""
    if isinstance(source, str | os.PathLike) and format_suffix(source) == ".npy":
        return str(source), None, _load_array(source)
    if isinstance(source, np.ndarray | list):
        return "the vectors", None, np.asarray(source)
    table = open_source(source, "the vectors", ReadOptions())
    if isinstance(table, TextFile):
        raise CDLError(f"{table.name} holds no vectors. Give a .npy file, or a table with ids.")
    id_column = item_roles.id_column(table, None, pair_column)
    ids, codes = read_ids(table, id_column)
    if len(ids) < len(table):
        row = first_repeat(codes)
        raise table.error(row, f"item {ids[codes[row]]!r} already has a vector. Keep one.")
    return table.name, Ids(ids, "item"), _vectors_beside(table, id_column)


def _load_array(path: Any) -> np.ndarray:
    try:
        # Mapped, so that a header with an absurd shape allocates nothing.
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except OSError as error:
        raise CDLError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from None
    except (ValueError, EOFError):
        raise CDLError(
            f"{path} is not a whole array of numbers. Write it with numpy.save."
        ) from None


def _vectors_beside(table: Table, id_column: str) -> np.ndarray:
    """Read the vectors from one column of lists, or from a column for each dimension."""
    others = [name for name in table.columns if name != id_column]
    list_columns = [name for name in others if table.holds_number_lists(name)]
    if len(list_columns) == 1:
        cells = table.columns[list_columns[0]].combine_chunks()
        lengths = cells.value_lengths().fill_null(0).to_numpy()
        short_rows = np.flatnonzero((lengths > 0) & (lengths != lengths.max()))
        if len(short_rows):
            problem = f"the vector needs {lengths.max()} numbers, like the others."
            raise table.error(short_rows[0], problem)
        vectors = np.full((len(table), lengths.max()), np.nan)
        given = cells.flatten().to_numpy(zero_copy_only=False)
        vectors[lengths > 0] = given.reshape(np.count_nonzero(lengths), lengths.max())
        return vectors
    # One number makes a column a dimension, so that a bad cell is an error and not a lost column.
    dimensions = [
        name for name in others if look_of(table.sample(name), share=1e-9) in ("number", "nothing")
    ]
    if list_columns or not dimensions:
        raise CDLError(
            f"{table.name} needs an id column, and one column of vectors or many numbers."
        )
    return np.column_stack([read_numbers(table, name, blanks=True) for name in dimensions])
