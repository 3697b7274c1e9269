"""Tables that are already in memory: DataFrames, Arrow tables, dicts and `tf.data` sets."""

import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from cdlkeras.data.formats.names import has_role, is_usual
from cdlkeras.data.formats.table import Table, cell_text
from cdlkeras.data.ids import is_missing
from cdlkeras.errors import CDLError

_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")


def is_frame(source: Any) -> bool:
    """A table in memory, of whatever library. A single column is none."""
    streams = hasattr(source, "__arrow_c_stream__") and not hasattr(source, "dtype")
    return streams or hasattr(type(source), "columns")


def as_table(source: Any, name: str) -> Table:
    if isinstance(source, Table):
        return source
    if isinstance(source, pa.Table):
        return _from_arrow(source, name)
    # Whoever holds a tf.data set has imported TensorFlow.
    if (tf := sys.modules.get("tensorflow")) and isinstance(source, tf.data.Dataset):
        return _from_tf_data(tf, source, name)
    if hasattr(source, "reset_index"):
        source = source.to_frame() if source.ndim == 1 else source
        index = [n for n in source.index.names if n is not None and n not in source.columns]
        source = source.reset_index(index) if index else source
    elif hasattr(source, "__arrow_c_stream__") or hasattr(source, "collect_schema"):
        try:
            stream = source if hasattr(source, "__arrow_c_stream__") else source.collect()
            return _from_arrow(pa.RecordBatchReader.from_stream(stream).read_all(), name)
        except pa.ArrowException as error:
            raise CDLError(f"Cannot read {name} as a table: {str(error)[:200]}") from None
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
        if not isinstance(values, Iterable):
            raise CDLError(f"A column must hold a value for each row; got {values!r}.") from None
        array = pa.array(["" if is_missing(x) else cell_text(x) for x in values], pa.string())
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])


def _from_arrow(table: pa.Table, name: str) -> Table:
    if len({*table.column_names}) < table.num_columns:
        raise CDLError(f"The columns of {name} must have different names.")
    found = dict(_fields_of(zip(table.column_names, table.columns, strict=True)))
    nested = {key for key, cells in found.items() if _holds_objects(cells.type)}
    columns = {key: _readable(x) for key, x in found.items() if not key.startswith("__index_")}
    return Table(name, columns, nested=nested)


def _holds_objects(kind: pa.DataType) -> bool:
    return bool(pa.types.is_struct(getattr(kind, "value_type", kind)) or pa.types.is_map(kind))


def _fields_of(columns: Iterable[tuple[str, Any]], path: str = "") -> Iterator[tuple[str, Any]]:
    """With the fields of objects that could matter, under their paths."""
    for key, cells in columns:
        is_object = pa.types.is_struct(cells.type)
        if not path or has_role(key) or (_holds_objects(cells.type) and not is_object):
            yield path + key, cells
        if is_object:
            names = (field.name for field in cells.type)
            yield from _fields_of(zip(names, cells.flatten(), strict=True), f"{path}{key}.")


def _readable(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """UUIDs as they are usually written, and bytes that are no text in hexadecimal."""
    if pa.types.is_dictionary(cells.type) and pa.types.is_string_view(cells.type.value_type):
        parts = [x.dictionary.cast(pa.large_string()).take(x.indices) for x in cells.chunks]
        return pa.chunked_array(parts, pa.large_string())
    if "view" in str(cells.type):
        cells = cells.cast(_without_views(cells.type))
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


def _without_views(kind: pa.DataType) -> pa.DataType:
    """polars gives strings in a layout that few of Arrow's functions take."""
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, _without_views(field.type)) for field in kind])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return pa.large_list(_without_views(kind.value_type))
    return {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}.get(
        kind, kind
    )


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
