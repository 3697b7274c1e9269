"""Joins interactions and items into the fields of a `Dataset`, with an account of the reading."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.columns import item_roles, item_table, shapes, side_files, tables
from cdlkeras.data.columns.doubts import doubt_the_match
from cdlkeras.data.columns.item_table import Items
from cdlkeras.data.columns.likes import to_likes
from cdlkeras.data.columns.matching import match_ids
from cdlkeras.data.columns.pairs import Pairs, pairs_from_lists, pairs_from_table
from cdlkeras.data.columns.roles import named
from cdlkeras.data.columns.values import clean_id
from cdlkeras.data.content import Content
from cdlkeras.data.formats import citeulike
from cdlkeras.data.formats.names import candidates, plain
from cdlkeras.data.formats.sources import Entry, Source, cannot_tell, entries_in
from cdlkeras.data.formats.table import Table, cell_text, warning
from cdlkeras.data.formats.textfile import TextFile
from cdlkeras.data.ids import Ids, id_list
from cdlkeras.data.items import no_words
from cdlkeras.data.options import ReadOptions
from cdlkeras.data.origin import Origin
from cdlkeras.errors import CDLError, examples
from cdlkeras.system import progress, return_memory

Fields = dict[str, Any]
_NEARLY_ALL = 0.9


def read_dataset(interactions: Any, items: Any, vocabulary: Any, options: ReadOptions) -> Fields:
    """Read the interactions and any items, and return the fields of their `Dataset`."""
    with progress("Reading", 4, " steps") as bar:
        pairs, item_source, options = _pairs_and_item_source(interactions, items, options, bar)
        pairs.table = None
        return_memory()
        bar.update()
        folder = _folder_of(interactions if items is None else items)
        catalogue = _read_items(item_source, pairs.item_column, vocabulary, folder, options)
        is_among_pairs = item_source is not None and item_source.name == pairs.name
        if catalogue and is_among_pairs and items is None:
            catalogue.content = replace(catalogue.content, incidental=True)
        bar.update()
        return _join(pairs, catalogue, options)


def _pairs_and_item_source(
    interactions: Any, items: Any, options: ReadOptions, bar: Any
) -> tuple[Pairs, Source | None, ReadOptions]:
    """Read the pairs, and find the items: given, beside the interactions, or among them."""
    entries = entries_in(interactions, "the interactions", options)
    source, other_entries = tables.interactions_in(entries, options)
    is_one_file = _is_same_source(items, interactions)
    item_source = None
    if items is not None and not is_one_file:
        item_source = _item_source(items, source, options)
    elif is_one_file or options.vectors is None:
        item_source = _items_beside(other_entries, source, options, required=items is not None)
    if item_source is not None and item_source.name == source.name and _is_path(items):
        item_source = None
        is_one_file = True
    bar.update()

    pairs, options = _read_pairs(source, item_source, options)
    needs_text = is_one_file or (options.vectors is None and not options.known_items)
    if item_source is None and pairs.table and needs_text:
        item_source = item_table.items_among(pairs.table, pairs.roles, options, wanted=is_one_file)
        options = replace(options, id_column=pairs.item_column)
    return pairs, item_source, options


def _is_same_source(first: Any, second: Any) -> bool:
    if _is_path(first) and _is_path(second):
        return os.path.realpath(first) == os.path.realpath(second)
    return first is second


def _items_beside(
    entries: list[Entry], source: Source, options: ReadOptions, required: bool
) -> Source | None:
    """Read the item table among the other files of the interactions' folder or archive."""
    try:
        return tables.items_beside(entries, source, options, required)
    except CDLError as problem:
        if required or not isinstance(source, Table):
            raise
        source.warn(f"no table of items is read (--items): {problem}")
        return None


def read_new_items(items: Any, vocabulary: Any, options: ReadOptions) -> Fields:
    """Read items alone, as the fields of a `Dataset` with no users."""
    source = None if items is None else _item_source(items, None, options)
    catalogue = _read_items(source, options.item_column, vocabulary, _folder_of(items), options)
    assert catalogue is not None
    no_pairs = sp.csr_array((0, len(catalogue.ids)), dtype=np.float32)
    return {
        "user_ids": Ids([], "user"),
        "item_ids": catalogue.ids,
        "likes": no_pairs,
        "dismissed": no_pairs,
        "content": catalogue.content,
        "report": _account(catalogue.name, catalogue.account()),
        "origin": Origin(_chosen_columns(None, catalogue)),
    }


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _folder_of(source: Any) -> Path:
    """Find what paths in a table are relative to. For a frame, that is the working folder."""
    if not _is_path(source):
        return Path()
    return Path(source) if Path(source).is_dir() else Path(source).parent


def _item_source(items: Any, pairs: Source | None, options: ReadOptions) -> Source:
    entries = entries_in(items, "the items", options)
    entry = entries[0] if len(entries) == 1 else tables.items_in(entries, pairs, options)
    if not entry:
        raise cannot_tell("the items", entries)
    return entry.whole()


def _read_pairs(
    source: Source, items: Source | None, options: ReadOptions
) -> tuple[Pairs, ReadOptions]:
    """Read the pairs. The options come back with the items' id column, if the pairs show it."""
    if _holds_items(source) and (isinstance(source, TextFile) or _holds_pairs(items, options)):
        raise CDLError(
            f"{source.name} holds items, not interactions. Are the files swapped? "
            "The interactions come first, then the items."
        )
    if isinstance(source, TextFile):
        if isinstance(items, TextFile) and citeulike.is_bag(items):
            return pairs_from_lists(source, sum(1 for _ in items.lines())), options
        return pairs_from_lists(source, None), options

    ids_by_column = _possible_item_ids(items, source, options) if isinstance(items, Table) else {}
    item_ids = set(id_list(options.known_items)).union(*ids_by_column.values()) - {""}
    source = shapes.with_a_row_an_object(source, item_ids, options)
    if not options.item_column:
        shapes.refuse_matrix(source, item_ids)
    source, reshaped_options = shapes.with_a_row_a_pair(source, item_ids, options)
    pairs = pairs_from_table(source, item_ids, reshaped_options)

    matches = {name: len(ids.intersection(pairs.items.ids)) for name, ids in ids_by_column.items()}
    most = max(matches.values(), default=0)
    best_columns = [name for name, count in matches.items() if count == most]
    is_open = (
        isinstance(items, Table) and not options.for_table(items.columns, ["id_column"]).id_column
    )
    if isinstance(items, Table) and is_open and 2 * most < len(pairs.items.ids):
        # No column that is named as an id has the liked items, so any other may.
        other = item_roles.column_with_ids(items, pairs.items.ids)
        if other and other not in matches:
            doubt_the_match(source, pairs.roles.item, pairs.items.ids, items, other)
            return pairs, replace(options, id_column=other)
    if not (isinstance(items, Table) and most and len(best_columns) == 1):
        return pairs, options
    (id_column,) = best_columns
    if not (options.item_column or reshaped_options.item_column or options.known_items):
        doubt_the_match(source, pairs.roles.item, pairs.items.ids, items, id_column)
    is_named_as_id = id_column in item_roles.id_candidates(items)
    # A column that is not named as an id must hold nearly every liked item.
    if len(matches) > 1 if is_named_as_id else most >= _NEARLY_ALL * len(pairs.items.ids):
        options = replace(options, id_column=id_column)
    return pairs, options


def _possible_item_ids(items: Table, pairs: Table, options: ReadOptions) -> dict[str, set[str]]:
    """Collect the values of each column of the item table that may hold the ids."""
    given = options.for_table(items.columns, ["id_column"]).id_column
    columns = [named(items, given)] if given else item_roles.id_candidates(items)
    if not columns:
        in_pairs = set(map(plain, pairs.columns))
        columns = [column for column in items.columns if plain(column) in in_pairs][:8]
        flat = [column for column in items.columns if column not in (*items.nested, *columns)]
        columns += [name for name in flat[:8] if len(items.distinct(name)[0]) == len(items)]
    return {
        column: {clean_id(cell_text(value)) for value in items.distinct(column)[0]}
        for column in columns
    }


def _holds_items(source: Source) -> bool:
    return citeulike.is_bag(source) if isinstance(source, TextFile) else tables.holds_items(source)


def _holds_pairs(source: Source | None, options: ReadOptions) -> bool:
    if isinstance(source, Table):
        titled = source.has_header and candidates("title", list(source.columns))
        return not (options.user_column or titled or _holds_items(source))
    return source is not None and not citeulike.is_bag(source)


def _read_items(
    source: Source | None,
    pair_column: str | None,
    vocabulary: Any,
    folder: Path,
    options: ReadOptions,
) -> Items | None:
    """Read the items' words, vectors and tags, from whichever sources there are."""
    if isinstance(vocabulary, str | os.PathLike):
        vocabulary = citeulike.read_names(TextFile.read(vocabulary, options.encoding))
    words = None if vocabulary is None else list(vocabulary)
    items = None
    if isinstance(source, Table):
        items = item_table.items_from_table(source, pair_column, words, folder, options)
    elif source is not None:
        if not citeulike.is_bag(source):
            raise CDLError(
                f"{source.name} holds lists of ids, not words. Give mult.dat or a table."
            )
        items = item_table.items_from_bag(source, words)
    if options.vectors is not None:
        items = side_files.add_vectors(items, options.vectors, pair_column)
    if options.tags is not None:
        if items is None:
            raise CDLError("Tags need the items too. Give an item table, if only of ids.")
        side_files.add_tags(items, pair_column, options)
    return items


def _join(pairs: Pairs, items: Items | None, options: ReadOptions) -> Fields:
    """Number the pairs by the items, and write the report."""
    known = Ids(dict.fromkeys(id_list(options.known_items)), "item")
    if items is None:
        ids = Ids(pairs.items.ids, "item")

    else:
        match_ids(pairs, items, known, options.id_offset)
        ids = items.ids.extended(pairs.items.ids)

    read = to_likes(pairs, ids.find(pairs.items.ids), len(ids), options)

    has_dates = pairs.times is not None or (items is not None and items.dates is not None)
    if options.time_format and not has_dates:
        idle = "--time-format changes nothing, since no column is read as a time (--time-column)."
        pairs.notes.append(warning(pairs.name, idle))
    lines = [_account(pairs.name, pairs.notes)]
    content = no_words(len(ids))
    if items is not None:
        items.check_against(np.bincount(read.likes.indices, minlength=len(ids)))
        content = _with_blank_items(items.content, len(ids) - len(items.ids))
        _note_gaps(items, ids, read.likes, known)
        lines.append(_account(items.name, items.account()))
    without_likes = int((np.diff(read.likes.indptr) == 0).sum())
    if without_likes:
        lines.append(f"{without_likes:,} user(s) have no likes")

    fields: Fields = {
        "user_ids": Ids(pairs.users.ids, "user"),
        "item_ids": ids,
        "content": content,
        "report": "\n".join(lines),
        "cells_read": "\n  ".join([f"{pairs.name}:", *pairs.cells_read])
        if pairs.cells_read
        else "",
        "origin": Origin(options.to_remember() | _chosen_columns(pairs, items)),
    }
    if items is not None and items.dates is not None:
        unlisted = len(ids) - len(items.ids)
        fields["item_times"] = np.pad(items.dates, (0, unlisted), constant_values=np.nan)
    return fields | read._asdict()


def _note_gaps(items: Items, all_ids: Ids, likes: sp.csr_array, known: Ids) -> None:
    """Note the items that lack text, likes, or a row in the item table."""
    listed = len(items.ids)
    without_text = int((~items.content.has_any()).sum())
    if without_text:
        items.notes.append(f"{without_text:,} item(s) have no usable text")
    without_likes = int((np.bincount(likes.indices, minlength=len(all_ids))[:listed] == 0).sum())
    if without_likes:
        items.notes.append(
            f"{without_likes:,} item(s) have no likes, and are placed by their content alone"
        )
    unlisted = [item for item in all_ids[listed:] if item not in known]
    if unlisted:
        items.notes.append(
            f"{len(unlisted):,} item(s) with interactions are not listed ({examples(unlisted)}), "
            "and are kept with no text"
        )


def _chosen_columns(pairs: Pairs | None, items: Items | None) -> dict[str, Any]:
    """Collect the columns that were chosen, as options. A mere position suits no later file."""
    chosen = {}
    if pairs and pairs.roles:
        for role, column in pairs.roles._asdict().items():
            if not str(column).isdecimal():
                chosen[f"{role}_column"] = column
    if items:
        chosen |= items.chosen
    return {option: value for option, value in chosen.items() if value}


def _account(name: str, notes: list[str]) -> str:
    return f"{name}: " + "\n  ".join(notes)


def _with_blank_items(content: Content, count: int) -> Content:
    """Add `count` items of which nothing is known."""
    if not count:
        return content

    def blank(matrix: Any) -> Any:
        return sp.csr_array((count, matrix.shape[1]), dtype=matrix.dtype)

    vectors = content.vectors
    more = Content(
        blank(content.bag),
        content.vocabulary,
        [""] * count,
        tokens=None if content.tokens is None else blank(content.tokens),
        vectors=None if vectors is None else np.zeros((count, vectors.shape[1]), np.float32),
    )
    return replace(content.followed_by(more), described=len(content))
