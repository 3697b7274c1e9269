"""Results go to standard output, as CSV or a table; everything else to standard error."""

import io
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from cdlkeras.storage.files import as_cell_text, replacing

_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
_NEED_NO_QUOTES = (pa.types.is_integer, pa.types.is_floating, pa.types.is_timestamp)
_NUMBER = re.compile(r"-[\d.,]+")
_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Blank out control characters, since users' text must not steer the terminal."""
    return _CONTROLS.sub(" ", text)


def say(message: str) -> None:
    """Print a message on standard error."""
    print(printable(message), file=sys.stderr, flush=True)


def show(text: str) -> None:
    """Print a result on standard output."""
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(text).encode(encoding, "replace").decode(encoding))


def write_tables(tables: Iterable[pa.Table], path: str | None) -> None:
    """Write one or more tables that have the same columns, as CSV or as Parquet.

    A terminal gets aligned columns. Parquet is for a path that ends in `.parquet`.
    """
    remaining = iter(tables)
    first = next(remaining)
    tables = chain([first], remaining)
    if path is not None:
        with replacing(path) as draft, draft.open("wb") as file:
            if draft.suffix.lower() == ".parquet":
                _write_parquet(first.schema, tables, file)
            else:
                file.writelines(_csv_blocks(first.column_names, tables))
    elif sys.stdout.isatty():
        rows = (row.values() for table in tables for row in table.to_pylist())
        filled_rows = (["" if cell is None else cell for cell in row] for row in rows)
        show_table(first.column_names, filled_rows)
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        for block in _csv_blocks(first.column_names, tables):
            sys.stdout.write(bytes(block).decode())


def _write_parquet(schema: pa.Schema, tables: Iterable[pa.Table], file: BinaryIO) -> None:
    import pyarrow.parquet

    # Without Arrow's own schema, readers see plain strings and not dictionaries.
    with pyarrow.parquet.ParquetWriter(file, schema, store_schema=False) as writer:
        for table in tables:
            writer.write_table(table)


def _csv_blocks(header: Sequence[str], tables: Iterable[pa.Table]) -> Iterator[Any]:
    """Yield the bytes of a CSV file, many lines at a time."""
    yield ",".join(_quoted(as_cell_text(name)) for name in header).encode() + b"\n"
    for table in tables:
        for batch in table.to_batches(1 << 18):
            if len(batch):
                yield _csv_lines([_cells(name, batch[name]) for name in header])


def _csv_lines(columns: list[pa.Array]) -> Any:
    """Join the cells in Arrow, whose buffer of strings is then the file's bytes."""
    comma, newline, nothing = (pa.scalar(text, pa.large_string()) for text in (",", "\n", ""))
    last_cells = pc.binary_join_element_wise(columns[-1], newline, nothing)
    lines = pc.binary_join_element_wise(*columns[:-1], last_cells, comma)
    _, offsets, characters = lines.buffers()
    length = memoryview(offsets).cast("q")[len(lines)]
    return characters[:length]


def _cells(name: str, values: pa.Array) -> pa.Array:
    """Spell a column's cells. Text is kept from becoming a formula; ids must read back."""
    if any(test(values.type) for test in _NEED_NO_QUOTES):
        return values.cast(pa.large_string()).fill_null("")
    encoded = values if pa.types.is_dictionary(values.type) else values.dictionary_encode()
    texts = encoded.dictionary.to_pylist()
    if name not in ("user_id", "item_id"):
        texts = [text if _NUMBER.fullmatch(text) else as_cell_text(text) for text in texts]
    return pa.array(list(map(_quoted, texts)), pa.large_string()).take(encoded.indices)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def show_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print aligned columns, as wide as the first rows need, so that a long table streams."""
    lines = (list(map(_cell_text, row)) for row in chain([header], rows))
    first_lines = list(islice(lines, 200))
    widths = [max(map(len, column)) for column in zip(*first_lines, strict=True)]
    for cells in chain(first_lines, lines):
        padded = [cell.ljust(width) for cell, width in zip(cells, widths, strict=True)]
        show("  ".join(padded).rstrip())


def _cell_text(cell: Any) -> str:
    return f"{cell:.4f}" if isinstance(cell, float) else " ".join(str(cell).split())
