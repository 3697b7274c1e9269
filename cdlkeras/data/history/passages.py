"""An item's text column by column, so that a new brand leaves its title alone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from cdlkeras.data.bags import as_title
from cdlkeras.data.content import WHOLE_TEXT, Content, Layout, laid_out
from cdlkeras.data.formats.names import candidates, plain
from cdlkeras.data.items import as_label, categories_in
from cdlkeras.data.text.markup import without_markup
from cdlkeras.data.text.tokenizer import fold

Passages = Mapping[str, Sequence[str]]  # by column, its cells: one for each of the item's rows


class Text(NamedTuple):
    """An item's text. `words` are counts by name, for an item whose `raw` text is not known."""

    raw: str
    title: str
    words: dict[str, float]
    layout: Layout = ()


NO_TEXT = Text("", "", {})


def prose_columns(form: Content) -> list[str]:
    """List a model's text columns that are no categories, the title first."""
    return [name for name in form.columns if name not in form.attributes.columns]


def _categories_in_text(form: Content) -> list[str]:
    """List the others, which are both categories and text."""
    return [name for name in form.columns if name in form.attributes.columns]


def _first_column(form: Content) -> str:
    """Name the column that takes a text which comes whole."""
    return next(iter(prose_columns(form)), WHOLE_TEXT)


def _split(text: Text, form: Content) -> dict[str, list[str]]:
    """Cut a text by its layout. A title under another name is the model's own."""
    names = [name for name, _ in text.layout]
    renamed = {}
    if _first_column(form) not in names:
        titles = candidates("title", [name for name in names[:1] if name not in form.columns])
        renamed = dict.fromkeys([WHOLE_TEXT, *titles], _first_column(form))
    passages: dict[str, list[str]] = {}
    start = 0
    for name, length in text.layout:
        cells = passages.setdefault(renamed.get(name, name), [])
        if length:
            cells.append(text.raw[start : start + length])
            start += length + 1
    return passages


def passages_of(text: Text, cells: Mapping[str, str], form: Content) -> Passages:
    """Cut a known item's text into its columns. An older model kept no layout, but only lines."""
    if text.layout:
        return _split(text, form)
    lines = (text.raw or text.title).splitlines()
    passages: dict[str, list[str]] = {}
    for name in reversed(form.columns):
        if cells.get(name) in lines:
            del lines[-1 - lines[::-1].index(cells[name])]
            passages[name] = [cells[name]]
    # Each further column gets a line, and the last all that are left.
    columns = prose_columns(form)[: len(lines)] or [WHOLE_TEXT]
    for place, name in enumerate(columns):
        own_lines = lines[place:] if name == columns[-1] else lines[place : place + 1]
        passages[name] = ["\n".join(own_lines)] if own_lines else []
    return passages


def passages_given(text: Text, known: Text, known_passages: Passages, form: Content) -> Passages:
    """Find what a new text says of each column. A blank cell says nothing."""
    names = [name for name, _ in text.layout] or [WHOLE_TEXT]
    is_whole = names[0] not in form.columns and plain(names[0]) in (WHOLE_TEXT, "text", "content")
    given = _split(text, form) if text.layout else {_first_column(form): [text.raw]}
    if is_whole and text.layout and names[0] != WHOLE_TEXT:
        given[_first_column(form)] = given.pop(names[0])
    filled = {name: cells for name, cells in given.items() if cells}
    # An older model's columns were only guessed, so a table that has them all corrects that.
    is_complete = not known.layout and given.keys() >= set(form.columns)
    if not filled or not (is_whole or is_complete):
        return filled
    others = {*known_passages, *prose_columns(form)} - form.attributes.columns.keys()
    return {name: [] for name in sorted(others)} | filled


def without_repeats(passages: Passages, form: Content) -> Passages:
    """Take out of a text that came whole those further lines that only repeat a category."""
    first = _first_column(form)
    cells = {fold(cell) for name in _categories_in_text(form) for cell in passages.get(name, ())}
    if not (cells and passages.get(first)):
        return passages
    repeats = cells | {piece for cell in cells for piece in cell.split("|")}
    title, *lines = passages[first][0].split("\n")
    text = "\n".join([title, *(line for line in lines if fold(line) not in repeats)])
    return {**passages, first: [text, *passages[first][1:]]}


def with_categories_as_text(given: Content, form: Content) -> Content:
    """Give items that have only columns the text that they would get by being added."""
    cells = [given.attributes.cells.get(name) for name in _categories_in_text(form)]
    by_item = zip(*filter(None, cells), strict=True)
    texts = ["\n".join(filter(None, own)) for own in by_item]
    return replace(given, texts=texts) if texts else given


def text_of(passages: Passages, form: Content) -> Text:
    """Put the columns together as the table's reader does."""
    passages = without_repeats(passages, form)
    names = [*form.columns, *sorted(passages.keys() - set(form.columns))]
    raw, layout = laid_out({name: passages.get(name, ()) for name in names})
    prose_first = sorted(names, key=lambda name: name in form.attributes.columns)
    title = next((passages[name][0] for name in prose_first if passages.get(name)), "")
    return Text(raw, as_title(without_markup(title)), {}, layout)


def categories_of(passages: Passages, form: Content) -> tuple[str, ...] | None:
    """Make the labels that a column such as "genres" gives. None if the model has no such one."""
    names = candidates("tag", form.columns)
    tags = categories_in({name: passages.get(name, ()) for name in names}, form.attributes.columns)
    return tuple(sorted(set(map(as_label, tags)) - {""})) if names else None
