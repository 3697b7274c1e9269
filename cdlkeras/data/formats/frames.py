"""Tables that are already in memory: DataFrames, Arrow tables, dicts and `tf.data` sets."""

import re
import sys
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from cdlkeras.data.formats.names import is_usual
from cdlkeras.data.formats.table import Table, cell_text
from cdlkeras.errors import CDLError

_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")


def is_frame(source: Any) -> bool:
    """A table in memory, of whatever library. A single column is none."""
    streams = hasattr(source, "__arrow_c_stream__") and not hasattr(source, "dtype")
    return streams or hasattr(source, "columns")


def as_table(source: Any, name: str) -> Table:
    if isinstance(source, Table):
        return source
    if isinstance(source, pa.Table):
        return _from_arrow(source, name)
    # Whoever holds a tf.data set has imported TensorFlow.
    if (tf := sys.modules.get("tensorflow")) and isinstance(source, tf.data.Dataset):
        return _from_tf_data(tf, source, name)
    if hasattr(source, "reset_index"):
        index = [n for n in source.index.names if n is not None and n not in source.columns]
        source = source.reset_index(index) if index else source
    elif not isinstance(source, Mapping):
        raise CDLError(
            f"Cannot read {name} from a {type(source).__name__}. Give a path, a DataFrame, an "
            "Arrow table, a dict of columns or a tf.data.Dataset; for matrices use from_matrices."
        )
    pairs = list(source.items())
    has_header = all(isinstance(key, str) for key, _ in pairs)
    keys = [key if has_header else str(n) for n, (key, _) in enumerate(pairs, 1)]
    columns = {key: _column(values) for key, (_, values) in zip(keys, pairs, strict=True)}
    if len(columns) < len(keys) or len({len(values) for values in columns.values()}) > 1:
        raise CDLError(f"The columns of {name} must have different names and the same length.")
    return replace(_from_arrow(pa.table(columns), name), has_header=has_header)


def _column(values: Iterable[Any]) -> pa.ChunkedArray:
    if isinstance(values, pa.ChunkedArray):
        return values
    if getattr(values, "ndim", 1) > 1:
        values = list(values)
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        array = pa.array([cell_text(value) for value in values], pa.string())
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])


def _from_arrow(table: pa.Table, name: str) -> Table:
    columns, nested = {}, set()
    for key, cells in zip(table.column_names, table.columns, strict=True):
        if not key.startswith("__index_"):
            columns[key] = _readable(cells)
        if pa.types.is_struct(getattr(cells.type, "value_type", cells.type)) or pa.types.is_map(
            cells.type
        ):
            nested.add(key)
        if pa.types.is_struct(cells.type):
            fields = zip(cells.type, cells.flatten(), strict=True)
            columns |= {f"{key}.{x.name}": _readable(own) for x, own in fields if is_usual(x.name)}
    return Table(name, columns, nested=nested)


def _readable(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """UUIDs as they are usually written, and bytes that are no text in hexadecimal."""
    if isinstance(cells.type, pa.BaseExtensionType):
        return pa.chunked_array([list(map(cell_text, cells.to_pylist()))], pa.string())
    kinds = (pa.types.is_binary, pa.types.is_large_binary, pa.types.is_fixed_size_binary)
    if any(is_kind(cells.type) for is_kind in kinds):
        values = pc.unique(cells).drop_null().to_pylist()
        # Text may end in a space, but ids that differ only so are not text.
        merging = (
            len({value.strip() for value in values}) < len(values) and len({*map(len, values)}) < 3
        )
        if merging or any(_CONTROL.search(value) for value in values):
            written = [None if value is None else value.hex() for value in cells.to_pylist()]
            return pa.chunked_array([written], pa.string())
    return cells


def _from_tf_data(tf: Any, dataset: Any, name: str) -> Table:
    """Elements are dicts or tuples: one row each, or batches of rows."""
    if dataset.cardinality() == tf.data.INFINITE_CARDINALITY:
        raise CDLError(f"The tf.data.Dataset of {name} never ends. Leave out repeat().")
    specs = dataset.element_spec
    if not isinstance(specs, dict | tuple):
        raise CDLError(
            f"The tf.data.Dataset of {name} must yield dicts or tuples, a value a column."
        )
    if isinstance(specs, dict) or all(isinstance(spec, dict) for spec in specs):
        dataset = dataset.map(tf.autograph.experimental.do_not_convert(lambda *row: _flat(row)))
    if all(spec.shape.rank for spec in tf.nest.flatten(specs)):
        dataset = dataset.unbatch()
    parts: dict[Any, list[pa.Array]] = {}
    for batch in dataset.ragged_batch(1 << 16):
        for key, cells in batch.items() if isinstance(batch, dict) else enumerate(batch):
            values = cells.to_list() if isinstance(cells, tf.RaggedTensor) else cells.numpy()
            parts.setdefault(key, []).extend(_column(values).chunks)
    return as_table({key: pa.chunked_array(chunks) for key, chunks in parts.items()}, name)


def _flat(value: Any, path: str = "") -> dict[str, Any]:
    """{"user": {"id": 7}} gives the column "user.id". A needless outer name is dropped."""
    if isinstance(value, tuple):
        return {name: own for part in value for name, own in _flat(part, path).items()}
    if not isinstance(value, dict):
        return {path: value}
    prefix = f"{path}." if is_usual(path) else ""
    return {
        name: own
        for key, part in value.items()
        for name, own in _flat(part, prefix * (not key.startswith(path)) + key).items()
    }
