"""Joins interactions and items into the fields of a `Dataset`, with an account of the reading."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from cdlkeras.data.columns import item_table
from cdlkeras.data.columns.item_table import Items
from cdlkeras.data.columns.pairs import Pairs, pairs_from_lists, pairs_from_table, to_likes
from cdlkeras.data.columns.roles import looks_like_pairs
from cdlkeras.data.content import Content
from cdlkeras.data.formats import citeulike
from cdlkeras.data.formats.names import candidates
from cdlkeras.data.formats.sources import open_source
from cdlkeras.data.formats.table import Table
from cdlkeras.data.formats.textfile import TextFile
from cdlkeras.data.ids import Ids, id_list
from cdlkeras.data.items import no_words
from cdlkeras.data.options import ReadOptions
from cdlkeras.errors import CDLError, examples

_MIN_OVERLAP = 0.2
Fields = dict[str, Any]


def read_dataset(interactions: Any, items: Any, vocabulary: Any, options: ReadOptions) -> Fields:
    item_source = None if items is None else open_source(items, "the items", options)
    pairs = _read_pairs(
        open_source(interactions, "the interactions", options), item_source, options
    )
    pa.default_memory_pool().release_unused()
    return _join(pairs, _read_items(item_source, pairs.item_column, vocabulary, options), options)


def read_new_items(items: Any, vocabulary: Any, options: ReadOptions) -> Fields:
    """Items alone, with no users."""
    source = None if items is None else open_source(items, "the items", options)
    found = _read_items(source, options.item_column, vocabulary, options)
    assert found is not None
    none = sp.csr_array((0, len(found.ids)), dtype=np.float32)
    pairs = {"user_ids": Ids([], "user"), "likes": none, "dismissed": none}
    return pairs | {"item_ids": found.ids, "content": found.content, "report": _account(found)}


def _read_pairs(source: Table | TextFile, items: Any, options: ReadOptions) -> Pairs:
    if _holds_items(source) and (isinstance(source, TextFile) or _holds_pairs(items, options)):
        raise CDLError(
            f"{source.name} holds items, not interactions. Are the files swapped? "
            "The interactions come first, then the items."
        )
    if isinstance(source, Table):
        return pairs_from_table(source, items if isinstance(items, Table) else None, options)
    is_bag = isinstance(items, TextFile) and citeulike.is_bag(items)
    return pairs_from_lists(source, sum(1 for _ in items.lines()) if is_bag else None)


def _holds_items(source: Table | TextFile) -> bool:
    if isinstance(source, TextFile):
        return citeulike.is_bag(source)
    if source.has_header:
        return not candidates("user", list(source.columns))
    second = source.sample(list(source.columns)[:2][-1])
    return sum(" " in cell for cell in second) > len(second) / 2


def _holds_pairs(source: Table | TextFile | None, options: ReadOptions) -> bool:
    if isinstance(source, Table):
        return not options.user_column and (
            looks_like_pairs(source) if source.has_header else not _holds_items(source)
        )
    return source is not None and not citeulike.is_bag(source)


def _read_items(
    source: Table | TextFile | None, pair_column: str | None, vocabulary: Any, options: ReadOptions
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
        _require_overlap(pairs, items, known)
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
    return fields | read._asdict()


def _account(source: Pairs | Items) -> str:
    return f"{source.name}: " + "\n  ".join(source.notes)


def _require_overlap(pairs: Pairs, items: Items, known: Ids) -> None:
    found = (items.ids.find(pairs.items.ids) >= 0) | (known.find(pairs.items.ids) >= 0)
    # Text for only the best-known items is fine, so the share of rows counts too.
    if len(found) and max(found.mean(), found[pairs.items.codes].mean()) < _MIN_OVERLAP:
        unmatched = (pairs.items.ids[row] for row in np.flatnonzero(~found))
        swapped = np.mean(items.ids.find(pairs.users.ids) >= 0) > 0.8
        hint = "The user ids match instead: are the columns swapped? " if swapped else ""
        raise CDLError(
            f"The item ids hardly overlap: {found.sum():,} of the {len(found):,} in {pairs.name} "
            f"are in {items.name}. The first has {examples(unmatched)}; the second has "
            f"{examples(items.ids)}. {hint}Check the files, --item-column and --id-column."
        )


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
    texts = None if content.texts is None else [*content.texts, *[""] * count]
    return replace(content.followed_by(more), texts=texts)
