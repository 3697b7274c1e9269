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
_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Users' text must not steer the terminal."""
    return _CONTROLS.sub(" ", text)


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(text).encode(encoding, "replace").decode(encoding))


def write_tables(tables: Iterable[pa.Table], path: str | None) -> None:
    """At least one table, all with the same columns. A `.parquet` path gets Parquet."""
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
        show_table(first.column_names, (["" if x is None else x for x in row] for row in rows))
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
    yield ",".join(header).encode() + b"\n"
    comma, newline, nothing = (pa.scalar(text, pa.large_string()) for text in (",", "\n", ""))
    for batch in (batch for table in tables for batch in table.to_batches(1 << 18) if len(batch)):
        *cells, last = (_cells(name, batch[name]) for name in header)
        lines = pc.binary_join_element_wise(
            *cells, pc.binary_join_element_wise(last, newline, nothing), comma
        )
        _, ends, data = lines.buffers()
        yield data[: memoryview(ends).cast("q")[len(lines)]]


def _cells(name: str, values: pa.Array) -> pa.Array:
    """Titles are kept from becoming formulas. Ids are not touched, so that they read back."""
    if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
        return values.cast(pa.large_string()).fill_null("")
    encoded = values if pa.types.is_dictionary(values.type) else values.dictionary_encode()
    texts = (as_cell_text(x) if name == "title" else x for x in encoded.dictionary.to_pylist())
    quoted = ['"' + x.replace('"', '""') + '"' if _NEEDS_QUOTES.search(x) else x for x in texts]
    return pa.array(quoted, pa.large_string()).take(encoded.indices)


def show_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Columns are as wide as the first rows need, so that a long table streams."""
    lines = (
        [f"{cell:.4f}" if isinstance(cell, float) else " ".join(str(cell).split()) for cell in row]
        for row in chain([header], rows)
    )
    first = list(islice(lines, 200))
    widths = [max(map(len, column)) for column in zip(*first, strict=True)]
    for cells in chain(first, lines):
        show("  ".join(c.ljust(width) for c, width in zip(cells, widths, strict=True)).rstrip())
