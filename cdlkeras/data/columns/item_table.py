"""Reads what is known about items: their text, their dates and the tags beside them."""

from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from cdlkeras.data.attributes.attributes import Attributes
from cdlkeras.data.bags import as_title, read_texts
from cdlkeras.data.columns import attribute_table, item_roles, misreadings, roles
from cdlkeras.data.columns.attribute_roles import without_counts_of_likes
from cdlkeras.data.columns.values import (
    IdColumn,
    bad_times_note,
    leave_out_rows_without,
    read_times_by,
)
from cdlkeras.data.columns.variants import fill_variants
from cdlkeras.data.content import WHOLE_TEXT, Content, laid_out
from cdlkeras.data.formats import citeulike
from cdlkeras.data.formats.names import candidates
from cdlkeras.data.formats.table import Table
from cdlkeras.data.formats.textfile import TextFile
from cdlkeras.data.ids import Ids
from cdlkeras.data.items import as_label, categories_in, tags_in, with_labels, with_tags
from cdlkeras.data.options import NONE, ReadOptions
from cdlkeras.data.text.markup import without_markup
from cdlkeras.errors import CDLError, examples

_MOST_BAD_DATES = 0.5  # as a share: a catalogue may be full of "Coming soon"
_RECALLED = (
    *("id_column", "date_column", "tag_columns"),
    *("number_columns", "category_columns", "picture_column"),
)


@dataclass
class Items:
    """The items as they were read. `name` is their file's, and `notes` are for the report."""

    name: str
    ids: Ids
    content: Content
    notes: list[str] = field(default_factory=list)
    dates: np.ndarray | None = None
    chosen: dict[str, Any] = field(default_factory=dict)  # columns, by option
    roles: "ItemColumns | None" = None

    def check_against(self, like_counts: np.ndarray) -> None:
        """Leave out of learning any column that merely counts the likes."""
        if self.roles:
            attributes = without_counts_of_likes(
                self.content.attributes, like_counts, self.roles.asked_for
            )
            self.content = replace(self.content, attributes=attributes)

    def account(self) -> list[str]:
        """Return the report's lines: how each column was read, and then the notes."""
        if not self.roles:
            return self.notes
        attributes = self.content.attributes
        left_out = attribute_table.notes_on_left_out(attributes)
        return [self.roles.note(attributes), *left_out, *self.notes]


@dataclass
class ItemColumns:
    """The roles of an item table's columns. `asked_for` are those whose kind an option gave."""

    all: list[str]
    id: str
    texts: list[str]
    tags: list[str]
    date: str | None
    asked_for: list[str]

    def note(self, attributes: Attributes) -> str:
        """Say in one line which column is read as what."""
        used = [self.id, *self.texts, *self.tags, self.date, *attributes.columns]
        by_role = {
            "text =": self.texts,
            "tags =": self.tags,
            "date =": [self.date] if self.date else [],
            **attribute_table.columns_by_role(attributes),
            "not used:": [name for name in self.all if name not in used],
        }
        parts = [f"{role} {examples(names, 12)}" for role, names in by_role.items() if names]
        return "; ".join([f"id = {self.id!r}", *parts])


def items_from_bag(file: TextFile, vocabulary: list[str] | None) -> Items:
    """Read a CiteULike bag of words, whose line numbers are the ids."""
    content = citeulike.read_bag(file, vocabulary)
    return Items(file.name, Ids(range(len(content)), "item"), content, ["a bag of words a line"])


def items_from_table(
    table: Table,
    pair_column: str | None,
    vocabulary: list[str] | None,
    folder: Path,
    options: ReadOptions,
) -> Items:
    """Choose a table's columns, and read them. Rows that repeat an id are merged."""
    learned_from = (options.remembered.get(role, ()) for role in ("kinds", "tag_columns"))
    table.spell_as([*options.known_columns, *chain.from_iterable(learned_from)])
    options = options.for_table(table.columns, _RECALLED)
    id_column = item_roles.id_column(table, options.id_column, pair_column)
    fill_variants(table, id_column)
    tag_columns = [roles.named(table, name) for name in options.tag_columns]
    users = [name for name in candidates("user", list(table.columns)) if name != id_column]
    if users and table.has_header and len(table.distinct(id_column)[0]) < len(table):
        table = _about_items(table, users[0], id_column, options)
    text_columns = item_roles.text_columns(table, id_column, tag_columns, options)
    (ids,) = leave_out_rows_without(table, [id_column], "id", options.skip_bad_rows)
    date_column = item_roles.date_column(table, options.date_column)

    # In a short table of changes, even a brand tells the items apart.
    kinds_before = options.remembered.get("kinds", {})
    has_title = text_columns and item_roles.is_title(table, text_columns[0])
    has_title = has_title and text_columns[0] not in kinds_before
    only_text = text_columns if options.text_columns else text_columns[: bool(has_title)]
    taken = [id_column, *tag_columns, *only_text]
    attributes = attribute_table.read_attributes(table, ids, taken, folder, options)
    # A category stays in the text too, where a search finds it.
    no_words = [
        name
        for name, column in attributes.columns.items()
        if column.kind != "category" or column.left_out
    ]
    text_columns = [name for name in text_columns if name not in no_words]

    asked_for = list(attribute_table.asked_kinds(table, options))
    attributes = misreadings.without_mixed_currencies(table, attributes, asked_for)
    misreadings.doubt_words(table, attributes, text_columns, [*asked_for, *kinds_before])

    notes = list(table.notes)
    repeats = len(table) - len(ids.ids)
    if repeats:
        notes.append(f"merged {repeats:,} repeated item row(s), keeping all their text")

    content = _text_content(table, ids, text_columns, vocabulary, options)
    content = _with_categories(content, table, ids, text_columns, attributes)
    content = _with_tag_columns(content, table, ids, tag_columns)
    items = Items(table.name, Ids(ids.ids, "item"), replace(content, attributes=attributes), notes)
    items.roles = ItemColumns(
        list(table.columns), id_column, text_columns, tag_columns, date_column, asked_for
    )
    kinds = {name: column.kind for name, column in attributes.columns.items()}
    remembered_tags = options.remembered.get("tag_columns", ())
    tags_elsewhere = [name for name in remembered_tags if name not in table.columns]
    items.chosen = {
        "id_column": id_column if table.has_header else None,
        "tag_columns": list(dict.fromkeys([*tag_columns, *tags_elsewhere])),
        "kinds": {**kinds_before, **kinds},
    }
    if date_column:
        try:
            dates = read_times_by(table, date_column, options, _MOST_BAD_DATES)
            note = bad_times_note(table, date_column, dates)
            if note and date_column not in attributes.columns:  # which says so itself
                notes.append(note)
            items.dates = _earliest_dates(dates, ids)
        except CDLError as problem:
            if options.date_column:
                raise
            notes.append(f"dates are not used: {problem}")
    return items


def _text_content(
    table: Table,
    ids: IdColumn,
    columns: list[str],
    vocabulary: list[str] | None,
    options: ReadOptions,
) -> Content:
    """Read the text columns."""
    cells_by_item = _cells_by_column(table, columns, ids)
    texts, layouts = zip(*map(laid_out, cells_by_item), strict=True)
    firsts = (next(chain(*cells.values()), "") for cells in cells_by_item)
    content = read_texts(
        list(texts),
        vocabulary,
        titles=[as_title(without_markup(first)) for first in firsts],
        vocabulary_size=options.vocabulary_size,
        stop_words=options.stop_words,
    )
    return replace(content, columns=columns if table.has_header else (), layouts=layouts)


def _with_categories(
    content: Content, table: Table, ids: IdColumn, columns: list[str], attributes: Attributes
) -> Content:
    """Make labels of the values of a text column such as "genres"."""
    names = candidates("tag", columns)
    if not names:
        return content
    by_item = _cells_by_column(table, names, ids)
    content = with_labels(content, [categories_in(cells, attributes.columns) for cells in by_item])
    return replace(content, categories=content.labels)


def _with_tag_columns(content: Content, table: Table, ids: IdColumn, columns: list[str]) -> Content:
    """Add each value as a tag, and as a label `column=value`, since two flags both say "true"."""
    if columns:
        content = with_tags(content, _tags_by_item(table, columns, ids))
    for name in columns:
        labels = [
            [f"{name}={value}" for value in values if value.strip()]
            for values in _tags_by_item(table, [name], ids)
        ]
        content = with_labels(content, labels)
    return replace(content, tag_columns=list(map(as_label, columns)))


def _earliest_dates(times_by_row: np.ndarray, ids: IdColumn) -> np.ndarray:
    dates = np.full(len(ids.ids), np.nan)
    np.fmin.at(dates, ids.codes, times_by_row)
    return dates


def _about_items(table: Table, user: str, item: str, options: ReadOptions) -> Table:
    """Take from a table of interactions the columns about users and occasions, unless asked for."""
    asked = [*(options.text_columns or ()), *options.tag_columns, options.date_column or NONE]
    asked += attribute_table.asked_kinds(table, options)
    kept = [roles.named(table, name) for name in asked if name != NONE]
    if options.text_columns and any(name.isdecimal() for name in asked):
        return table  # positions must stay
    dropped = set(item_roles.not_about_the_item(table, user, item)) - set(kept)
    columns = {name: cells for name, cells in table.columns.items() if name not in dropped}
    return replace(table, columns=columns, notes=[])


def items_among(
    table: Table, pairs: roles.PairColumns, options: ReadOptions, wanted: bool
) -> Table | None:
    """Make an item table of the interactions; unless it is `wanted`, only if it has words."""
    if wanted:
        return _about_items(table, pairs.user, pairs.item, options)
    if options.text_columns == [NONE] and not options.tag_columns:
        return None
    if not options.text_columns and not item_roles.text_columns(
        table, pairs.item, [pairs.user], options
    ):
        return None
    about_items = _about_items(table, pairs.user, pairs.item, options)
    return about_items if item_roles.text_columns(about_items, pairs.item, (), options) else None


def _tags_by_item(table: Table, names: list[str], ids: IdColumn) -> list[list[str]]:
    by_column = _cells_by_column(table, names, ids)
    return [tags_in([cell for own in cells.values() for cell in own]) for cells in by_column]


def _cells_by_column(table: Table, names: list[str], ids: IdColumn) -> list[dict[str, list[str]]]:
    """Gather each item's distinct cells in these columns, over all its rows."""
    keys = {name: name if table.has_header else WHOLE_TEXT for name in names}
    cells: list[dict[str, list[str]]] = [{key: [] for key in keys.values()} for _ in ids.ids]
    for name in names:
        for item, text in dict.fromkeys(zip(ids.codes.tolist(), table.texts(name), strict=True)):
            words = item_roles.words_in(text)
            if words:
                cells[item][keys[name]].append(words)
    return cells
