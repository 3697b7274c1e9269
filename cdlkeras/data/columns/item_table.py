"""Reads what is known about items: their text, tags and precomputed vectors."""

import os
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cdlkeras.data.bags import as_title, read_texts
from cdlkeras.data.columns import item_roles, roles
from cdlkeras.data.columns.values import (
    leave_out_rows_without,
    read_ids,
    read_numbers,
    read_times_by,
)
from cdlkeras.data.content import Content
from cdlkeras.data.formats import citeulike
from cdlkeras.data.formats.names import candidates, look_of
from cdlkeras.data.formats.sources import open_source
from cdlkeras.data.formats.table import LIST_SEPARATOR, Table
from cdlkeras.data.formats.textfile import TextFile, format_suffix
from cdlkeras.data.ids import Ids
from cdlkeras.data.items import no_words, with_labels, with_tags, with_vectors
from cdlkeras.data.options import NONE, ReadOptions
from cdlkeras.data.text.markup import without_markup
from cdlkeras.errors import CDLError, examples


@dataclass
class Items:
    name: str
    ids: Ids
    content: Content
    notes: list[str] = field(default_factory=list)
    dates: np.ndarray | None = None
    chosen: dict[str, Any] = field(default_factory=dict)  # columns, by option


def items_from_bag(file: TextFile, vocabulary: list[str] | None) -> Items:
    content = citeulike.read_bag(file, vocabulary)
    return Items(file.name, Ids(range(len(content)), "item"), content, ["a bag of words a line"])


def items_from_table(
    table: Table, pair_column: str | None, vocabulary: list[str] | None, options: ReadOptions
) -> Items:
    options = options.for_table(table.columns, ("id_column", "date_column", "tag_columns"))
    id_column = item_roles.id_column(table, options.id_column, pair_column)
    tag_columns = [roles.named(table, name) for name in options.tag_columns]
    users = [name for name in candidates("user", list(table.columns)) if name != id_column]
    if users and table.has_header and len(table.distinct(id_column)[0]) < len(table):
        table = _about_items(table, users[0], id_column, options)
    text_columns = item_roles.text_columns(table, id_column, tag_columns, options)
    ((ids, codes),) = leave_out_rows_without(table, [id_column], "id", options.skip_bad_rows)
    date_column = item_roles.date_column(table, options.date_column)
    used = [id_column, *text_columns, *tag_columns, date_column]
    unused = [name for name in table.columns if name not in used]
    chosen: dict[str, Any] = {
        "text =": text_columns,
        "tags =": tag_columns,
        "date =": [date_column] * bool(date_column),
        "not used:": unused,
    }
    parts = [f"{role} {examples(names, 12)}" for role, names in chosen.items() if names]
    notes = ["; ".join([f"id = {id_column!r}", *parts]), *table.notes]
    if repeats := len(table) - len(ids):
        notes.append(f"merged {repeats:,} repeated item row(s), keeping all their text")

    cells = _cells_by_item(table, text_columns, codes, len(ids))
    content = read_texts(
        ["\n".join(own) for own in cells],
        vocabulary,
        titles=[as_title(without_markup(own[0])) if own else "" for own in cells],
        vocabulary_size=options.vocabulary_size,
        stop_words=options.stop_words,
    )
    content = replace(content, columns=text_columns if table.has_header else ())
    if categories := candidates("tag", text_columns):
        content = with_labels(content, _tags_by_item(table, categories, codes, len(ids)))
        content = replace(content, categories=content.labels)
    if tag_columns:
        content = with_tags(content, _tags_by_item(table, tag_columns, codes, len(ids)))
    for name in tag_columns:
        # Two columns of yes or no would otherwise both give "true".
        values = _tags_by_item(table, [name], codes, len(ids))
        content = with_labels(
            content, [[f"{name}={x}" for x in own if x.strip()] for own in values]
        )
    items = Items(table.name, Ids(ids, "item"), content, notes)
    items.chosen = {"id_column": table.has_header and id_column, "tag_columns": tag_columns}
    if date_column:
        try:
            items.dates = np.full(len(ids), np.nan)
            np.fmin.at(items.dates, codes, read_times_by(table, date_column, options))
        except CDLError as problem:
            if options.date_column:
                raise
            items.dates = None
            notes.append(f"dates are not used: {problem}")
    return items


def _about_items(table: Table, user: str, item: str, options: ReadOptions) -> Table:
    """A table of interactions, less the columns about users and occasions that nobody asked for."""
    asked = [*(options.text_columns or ()), *options.tag_columns, options.date_column or NONE]
    kept = [roles.named(table, name) for name in asked if name != NONE]
    if options.text_columns and any(name.isdecimal() for name in asked):
        return table  # positions must stay
    others = [name for name in item_roles.not_about_the_item(table, user, item) if name not in kept]
    return replace(
        table, columns={n: cells for n, cells in table.columns.items() if n not in others}, notes=[]
    )


def items_among(
    table: Table, pairs: roles.PairColumns, options: ReadOptions, wanted: bool
) -> Table | None:
    """The interactions as an item table. Unless `wanted`, only if they have words about items."""
    if options.text_columns == [NONE] and not (wanted or options.tag_columns):
        return None
    if not (
        wanted
        or options.text_columns
        or item_roles.text_columns(table, pairs.item, pairs[:1], options)
    ):
        return None
    about = _about_items(table, pairs.user, pairs.item, options)
    return about if wanted or item_roles.text_columns(about, pairs.item, (), options) else None


def _tags_by_item(table: Table, names: list[str], codes: np.ndarray, count: int) -> list[list[str]]:
    cells = _cells_by_item(table, names, codes, count)
    return [re.split(r"[|,;]", without_markup(LIST_SEPARATOR.join(own))) for own in cells]


def _cells_by_item(
    table: Table, names: list[str], codes: np.ndarray, count: int
) -> list[list[str]]:
    cells: list[list[str]] = [[] for _ in range(count)]
    for name in names:
        for code, text in dict.fromkeys(zip(codes.tolist(), table.texts(name), strict=True)):
            if text:
                cells[code].append(item_roles.words_in(text))
    return cells


def add_tags(items: Items, pair_column: str | None, options: ReadOptions) -> None:
    """From a table of (item, tag) rows, or CiteULike lists with a line an item or a line a tag."""
    source = open_source(options.tags, "the tags", options)
    tags: list[list[str]] = [[] for _ in items.ids]
    if isinstance(source, TextFile):
        lists = citeulike.read_id_lists(source, of="tag or item")
        rows, numbers = (lists.row, lists.col)[:: 1 if lists.shape[0] == len(tags) else -1]
        names = [str(number) for number in numbers]
        if options.tag_names is not None:
            known = citeulike.read_names(TextFile.read(options.tag_names, options.encoding))
            if numbers.max(initial=0) >= len(known):
                raise CDLError(f"{options.tag_names} has too few lines for {source.name}.")
            names = [known[number] for number in numbers]
        rows = items.ids.find(rows.tolist())
    else:
        id_column = item_roles.id_column(source, None, pair_column)
        others = [name for name in source.columns if name != id_column]
        found = candidates("tag", others) or others
        if len(found) != 1:
            raise CDLError(
                f"{source.name} needs one column called 'tag'; it has {examples(others)}."
            )
        ids, codes = read_ids(source, id_column)
        rows, names = items.ids.find(ids)[codes], source.texts(found[0])
    if (rows < 0).mean() > 0.8:
        raise CDLError(
            f"The items in {source.name} are not those of {items.name}. Check the files."
        )
    for row, name in zip(rows, names, strict=True):
        if row >= 0:
            tags[row].extend(name.split(LIST_SEPARATOR))
    items.content = with_tags(items.content, tags)
    left_out = f"; left out {(rows < 0).sum():,} of unknown items" if (rows < 0).any() else ""
    items.notes.append(
        f"{sum(any(own) for own in tags):,} item(s) have tags from {source.name}{left_out}"
    )


def add_vectors(items: Items | None, source: Any, pair_column: str | None) -> Items:
    """From an array or `.npy` file in the items' order, or from a table with ids."""
    name, ids = "the vectors", None
    if isinstance(source, str | os.PathLike) and format_suffix(source) == ".npy":
        name, vectors = str(source), _load_array(source)
    elif isinstance(source, np.ndarray | list):
        vectors = np.asarray(source)
    else:
        table = open_source(source, name, ReadOptions())
        if isinstance(table, TextFile):
            raise CDLError(f"{table.name} holds no vectors. Give a .npy file, or a table with ids.")
        name, (ids, vectors) = table.name, _vectors_with_ids(table, pair_column)
    if items is None:
        count = len(vectors) if vectors.ndim else 0
        items = Items(name, Ids(range(count), "item") if ids is None else ids, no_words(count))
    elif ids is not None:
        rows = ids.find(items.ids)
        if (rows < 0).any():
            lacking = examples(items.ids.take(np.flatnonzero(rows < 0)))
            raise CDLError(f"{name} has no vector for item {lacking}. Give one for every item.")
        if spare := len(ids) - len(rows):
            items.notes.append(f"left out {spare:,} vector(s) of unknown items")
        vectors = vectors[rows]
    try:
        items.content = with_vectors(items.content, vectors)
    except CDLError as problem:
        raise CDLError(f"{name}: {problem}") from None
    items.notes.append(f"vectors of {vectors.shape[1]:,} numbers from {name}")
    return items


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


def _vectors_with_ids(table: Table, pair_column: str | None) -> tuple[Ids, np.ndarray]:
    id_column = item_roles.id_column(table, None, pair_column)
    ids, codes = read_ids(table, id_column)
    if len(ids) < len(table):
        row = int(np.argmax(codes != np.arange(len(codes))))
        raise table.error(row, f"item {ids[codes[row]]!r} already has a vector. Keep one.")
    others = [name for name in table.columns if name != id_column]
    lists = [name for name in others if table.holds_number_lists(name)]
    # One number makes a column a dimension, so that a bad cell is an error and not a lost column.
    numeric = [n for n in others if look_of(table.sample(n), share=1e-9) in ("number", "nothing")]
    if len(lists) == 1:
        cells = table.columns[lists[0]].combine_chunks()
        lengths = cells.value_lengths().fill_null(0).to_numpy()
        if len(odd := np.flatnonzero(lengths != lengths.max())):
            raise table.error(odd[0], f"the vector needs {lengths.max()} numbers, like the others.")
        vectors = cells.flatten().to_numpy(zero_copy_only=False).reshape(len(ids), -1)
    elif numeric and not lists:
        vectors = np.column_stack([read_numbers(table, name) for name in numeric])
    else:
        raise CDLError(
            f"{table.name} needs an id column, and one column of vectors or many numbers."
        )
    return Ids(ids, "item"), vectors
