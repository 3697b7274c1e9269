"""Joins interactions and items into the fields of a `Dataset`, with an account of the reading."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.columns import item_roles, item_table, shapes, tables
from cdlkeras.data.columns.item_table import Items
from cdlkeras.data.columns.matching import match_ids
from cdlkeras.data.columns.pairs import Pairs, pairs_from_lists, pairs_from_table, to_likes
from cdlkeras.data.columns.roles import named
from cdlkeras.data.columns.values import clean_id
from cdlkeras.data.content import Content
from cdlkeras.data.formats import citeulike
from cdlkeras.data.formats.names import candidates, plain
from cdlkeras.data.formats.sources import Source, cannot_tell, entries_in
from cdlkeras.data.formats.table import Table, cell_text
from cdlkeras.data.formats.textfile import TextFile
from cdlkeras.data.ids import Ids, id_list
from cdlkeras.data.items import no_words
from cdlkeras.data.options import ReadOptions
from cdlkeras.data.origin import Origin
from cdlkeras.errors import CDLError, examples
from cdlkeras.system import progress, return_memory

Fields = dict[str, Any]


def read_dataset(interactions: Any, items: Any, vocabulary: Any, options: ReadOptions) -> Fields:
    with progress("Reading", 4, " steps") as bar:
        pairs, item_source, options = _pairs_and_item_source(interactions, items, options, bar)
        pairs.table = None
        return_memory()
        bar.update()
        found = _read_items(item_source, pairs.item_column, vocabulary, options)
        if found and items is None and item_source is not None and item_source.name == pairs.name:
            found.content = replace(found.content, incidental=True)
        bar.update()
        return _join(pairs, found, options)


def _pairs_and_item_source(
    interactions: Any, items: Any, options: ReadOptions, bar: Any
) -> tuple[Pairs, Source | None, ReadOptions]:
    source, beside = tables.interactions_in(
        entries_in(interactions, "the interactions", options), options
    )
    one_file = items is interactions or (
        _is_path(items)
        and _is_path(interactions)
        and os.path.realpath(items) == os.path.realpath(interactions)
    )
    item_source = None
    if items is not None and not one_file:
        item_source = _item_source(items, source, options)
    elif one_file or options.vectors is None:
        try:
            item_source = entry.whole() if (entry := tables.items_in(beside, source)) else None
        except CDLError as problem:
            if items is not None or not isinstance(source, Table):
                raise
            source.warn(f"no table of items is read (--items): {problem}")
    if item_source is not None and item_source.name == source.name and _is_path(items):
        item_source, one_file = None, True
    bar.update()
    pairs, options = _read_pairs(source, item_source, options)
    if (
        item_source is None
        and pairs.table
        and (one_file or (options.vectors is None and not options.known_items))
    ):
        item_source = item_table.items_among(pairs.table, pairs.roles, options, wanted=one_file)
        options = replace(options, id_column=pairs.item_column)
    return pairs, item_source, options


def read_new_items(items: Any, vocabulary: Any, options: ReadOptions) -> Fields:
    """Items alone, with no users."""
    source = None if items is None else _item_source(items, None, options)
    found = _read_items(source, options.item_column, vocabulary, options)
    assert found is not None
    none = sp.csr_array((0, len(found.ids)), dtype=np.float32)
    pairs = {"user_ids": Ids([], "user"), "likes": none, "dismissed": none}
    return pairs | {"item_ids": found.ids, "content": found.content, "report": _account(found)}


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _item_source(items: Any, pairs: Source | None, options: ReadOptions) -> Source:
    entries = entries_in(items, "the items", options)
    if not (entry := entries[0] if len(entries) == 1 else tables.items_in(entries, pairs)):
        raise cannot_tell("the items", entries)
    return entry.whole()


def _read_pairs(
    source: Source, items: Source | None, options: ReadOptions
) -> tuple[Pairs, ReadOptions]:
    """And the options, with the item table's id column if the interactions showed which it is."""
    if _holds_items(source) and (isinstance(source, TextFile) or _holds_pairs(items, options)):
        raise CDLError(
            f"{source.name} holds items, not interactions. Are the files swapped? "
            "The interactions come first, then the items."
        )
    if isinstance(source, TextFile):
        if isinstance(items, TextFile) and citeulike.is_bag(items):
            return pairs_from_lists(source, sum(1 for _ in items.lines())), options
        return pairs_from_lists(source, None), options
    ids, by_column = set(id_list(options.known_items)), {}
    if isinstance(items, Table):
        given = options.for_table(items.columns, ["id_column"]).id_column
        names = [named(items, given)] if given else item_roles.id_candidates(items)
        names = names or [x for x in items.columns if plain(x) in map(plain, source.columns)][:8]
        by_column = {
            name: {clean_id(cell_text(x)) for x in items.distinct(name)[0]} for name in names
        }
    ids = ids.union(*by_column.values()) - {""}
    source = shapes.with_a_row_an_object(source, ids, options)
    if not options.item_column:
        shapes.refuse_matrix(source, ids)
    source, own = shapes.with_a_row_a_pair(source, ids, options)
    pairs = pairs_from_table(source, ids, own)
    matches = {name: len(known.intersection(pairs.items.ids)) for name, known in by_column.items()}
    best = [name for name, count in matches.items() if count == max(matches.values()) > 0]
    return pairs, replace(options, id_column=best[0]) if len(best) == 1 < len(matches) else options


def _holds_items(source: Source) -> bool:
    return citeulike.is_bag(source) if isinstance(source, TextFile) else tables.holds_items(source)


def _holds_pairs(source: Source | None, options: ReadOptions) -> bool:
    if isinstance(source, Table):
        titled = source.has_header and candidates("title", list(source.columns))
        return not (options.user_column or titled or _holds_items(source))
    return source is not None and not citeulike.is_bag(source)


def _read_items(
    source: Source | None, pair_column: str | None, vocabulary: Any, options: ReadOptions
) -> Items | None:
    if isinstance(vocabulary, str | os.PathLike):
        vocabulary = citeulike.read_names(TextFile.read(vocabulary, options.encoding))
    words = None if vocabulary is None else list(vocabulary)
    items = None
    if isinstance(source, Table):
        items = item_table.items_from_table(source, pair_column, words, options)
    elif source is not None:
        if not citeulike.is_bag(source):
            raise CDLError(
                f"{source.name} holds lists of ids, not words. Give mult.dat or a table."
            )
        items = item_table.items_from_bag(source, words)
    if options.vectors is not None:
        items = item_table.add_vectors(items, options.vectors, pair_column)
    if options.tags is not None:
        if items is None:
            raise CDLError("Tags need the items too. Give an item table, if only of ids.")
        item_table.add_tags(items, pair_column, options)
    return items


def _join(pairs: Pairs, items: Items | None, options: ReadOptions) -> Fields:
    known = Ids(dict.fromkeys(id_list(options.known_items)), "item")
    if items is None:
        ids, content = Ids(pairs.items.ids, "item"), no_words(len(pairs.items.ids))
    else:
        match_ids(pairs, items, known, options.id_offset)
        ids = items.ids.extended(pairs.items.ids)
        content = _with_blank_items(items.content, len(ids) - len(items.ids))
    read = to_likes(pairs, ids.find(pairs.items.ids), len(ids), options)
    users = Ids(pairs.users.ids, "user")

    lines = [_account(pairs)]
    if items is not None:
        listed = len(items.ids)
        unliked = np.bincount(read.likes.indices, minlength=len(ids))[:listed] == 0
        unlisted = [item for item in ids[listed:] if item not in known]
        counts = {
            "item(s) have no usable text": int((~items.content.has_any()).sum()),
            "item(s) have no likes, and are placed by their content alone": int(unliked.sum()),
            f"item(s) with interactions are not listed ({examples(unlisted)}), "
            "and are kept with no text": len(unlisted),
        }
        items.notes += [f"{count:,} {what}" for what, count in counts.items() if count]
        lines.append(_account(items))
    if idle := int((np.diff(read.likes.indptr) == 0).sum()):
        lines.append(f"{idle:,} user(s) have no likes")
    fields: Fields = {
        "user_ids": users,
        "item_ids": ids,
        "content": content,
        "report": "\n".join(lines),
    }
    if items is not None and items.dates is not None:
        fields["item_times"] = np.pad(
            items.dates, (0, len(ids) - len(items.ids)), constant_values=np.nan
        )
    chosen = (
        {f"{role}_column": x for role, x in pairs.roles._asdict().items()} if pairs.roles else {}
    )
    chosen = {name: own for name, own in chosen.items() if not str(own).isdecimal()}
    chosen = {name: own for name, own in (chosen | (items.chosen if items else {})).items() if own}
    return fields | read._asdict() | {"origin": Origin(options.to_remember() | chosen)}


def _account(source: Pairs | Items) -> str:
    return f"{source.name}: " + "\n  ".join(source.notes)


def _with_blank_items(content: Content, count: int) -> Content:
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
