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
_SECONDS_IN = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_FIRST_SECOND = -62_135_500_000  # early in the year 1
_LAST_SECOND = 253_402_200_000  # late in the year 9999


def is_frame(source: Any) -> bool:
    """Tell whether this is a table in memory, of whatever library. One column is none."""
    streams = hasattr(source, "__arrow_c_stream__") and not hasattr(source, "dtype")
    return streams or hasattr(type(source), "columns")


def as_table(source: Any, name: str) -> Table:
    """Make a `Table` of any of these. `name` stands for it in messages."""
    if isinstance(source, Table):
        return source
    if isinstance(source, pa.Table):
        return _from_arrow(source, name)
    tf = sys.modules.get("tensorflow")  # whoever holds a tf.data set has imported it
    if tf and isinstance(source, tf.data.Dataset):
        return _from_tf_data(tf, source, name)
    if hasattr(source, "reset_index"):
        return _from_columns(_with_index_as_columns(source), name)
    if hasattr(source, "__arrow_c_stream__") or hasattr(source, "collect_schema"):
        return _from_stream(source, name)
    if isinstance(source, Mapping):
        return _from_columns(source, name)
    raise CDLError(
        f"Cannot read {name} from a {type(source).__name__}. Give a path, a DataFrame, an "
        "Arrow table, a dict of columns or a tf.data.Dataset; for matrices use from_matrices."
    )


def _with_index_as_columns(frame: Any) -> Any:
    """Turn the named levels of a pandas index into columns."""
    if frame.ndim == 1:
        frame = frame.to_frame()
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def _from_stream(source: Any, name: str) -> Table:
    """Read what offers Arrow's stream, or a lazy frame that will once it is collected."""
    try:
        stream = source if hasattr(source, "__arrow_c_stream__") else source.collect()
        return _from_arrow(pa.RecordBatchReader.from_stream(stream).read_all(), name)
    except pa.ArrowException as error:
        raise CDLError(f"Cannot read {name} as a table: {str(error)[:200]}") from None


def _from_columns(source: Any, name: str) -> Table:
    """Read what has `items`. Columns whose names are not all text are named by position."""
    given = list(source.items())
    has_header = all(isinstance(key, str) for key, _ in given)
    columns = {
        key if has_header else str(position): _column(values)
        for position, (key, values) in enumerate(given, 1)
    }
    if len(columns) < len(given) or len({len(cells) for cells in columns.values()}) > 1:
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
        texts = ["" if is_missing(value) else cell_text(value) for value in values]
        array = pa.array(texts, pa.string())
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])


def _from_arrow(table: pa.Table, name: str) -> Table:
    if len(set(table.column_names)) < table.num_columns:
        raise CDLError(f"The columns of {name} must have different names.")
    fields = dict(_fields_of(zip(table.column_names, table.columns, strict=True)))
    nested = {key for key, cells in fields.items() if _holds_objects(cells.type)}
    columns = {
        key: _readable(cells) for key, cells in fields.items() if not key.startswith("__index_")
    }
    return Table(name, columns, nested=nested)


def _holds_objects(kind: pa.DataType) -> bool:
    return bool(pa.types.is_struct(getattr(kind, "value_type", kind)) or pa.types.is_map(kind))


def _fields_of(columns: Iterable[tuple[str, Any]], path: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the columns, and under their paths those fields of objects that could matter."""
    for key, cells in columns:
        is_object = pa.types.is_struct(cells.type)
        if not path or has_role(key) or (_holds_objects(cells.type) and not is_object):
            yield path + key, cells
        if is_object:
            names = (field.name for field in cells.type)
            yield from _fields_of(zip(names, cells.flatten(), strict=True), f"{path}{key}.")


def _readable(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Bring a column to types that Arrow's functions take, with UUIDs and raw bytes as text."""
    if pa.types.is_dictionary(cells.type) and pa.types.is_string_view(cells.type.value_type):
        chunks = [
            chunk.dictionary.cast(pa.large_string()).take(chunk.indices) for chunk in cells.chunks
        ]
        return pa.chunked_array(chunks, pa.large_string())
    if "view" in str(cells.type):
        cells = cells.cast(_without_views(cells.type))
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        return _without_infinities(cells)
    if getattr(cells.type, "extension_name", "") == "pandas.period":
        starts = cells.to_pandas().dt.start_time  # its cells are counts of days, weeks or months
        return pa.chunked_array([pa.array(starts, from_pandas=True)])
    if isinstance(cells.type, pa.BaseExtensionType):
        return pa.chunked_array([list(map(cell_text, cells.to_pylist()))], pa.string())
    if _holds_raw_bytes(cells):
        hexadecimal = [None if value is None else value.hex() for value in cells.to_pylist()]
        return pa.chunked_array([hexadecimal], pa.string())
    return cells


def _without_infinities(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Blank the times that no calendar has, which is how a database's 'infinity' arrives."""
    if pa.types.is_date32(cells.type):
        numbers, seconds_each = cells.cast(pa.int32()), 86_400.0
    else:
        numbers = cells.cast(pa.int64())
        seconds_each = _SECONDS_IN[getattr(cells.type, "unit", "ms")]
    most = min(_LAST_SECOND / seconds_each, 9.2e18)
    least = max(_FIRST_SECOND / seconds_each, -9.2e18)
    floats = numbers.cast(pa.float64(), safe=False)
    is_infinite = pc.or_(pc.greater(floats, most), pc.less(floats, least))
    return pc.if_else(is_infinite, None, cells) if pc.any(is_infinite).as_py() else cells


def _holds_raw_bytes(cells: pa.ChunkedArray) -> bool:
    """Tell whether a column is binary, and holds something other than text."""
    binary_kinds = (pa.types.is_binary, pa.types.is_large_binary, pa.types.is_fixed_size_binary)
    if not any(is_kind(cells.type) for is_kind in binary_kinds):
        return False
    values = pc.unique(cells).drop_null().to_pylist()
    # Text may end in a space, but ids of one length that differ only so are not text.
    would_merge = len({value.strip() for value in values}) < len(values)
    are_alike_in_length = len(set(map(len, values))) < 3
    return (would_merge and are_alike_in_length) or any(map(_CONTROL.search, values))


def _without_views(kind: pa.DataType) -> pa.DataType:
    """Replace the layout in which polars gives strings, which few of Arrow's functions take."""
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, _without_views(field.type)) for field in kind])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return pa.large_list(_without_views(kind.value_type))
    plain_kinds = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    return plain_kinds.get(kind, kind)


def _from_tf_data(tf: Any, dataset: Any, name: str) -> Table:
    """Read a set whose elements are dicts or tuples: one row each, or batches of rows."""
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
    """Flatten {"user": {"id": 7}} to the column "user.id". A needless outer name is dropped."""
    if not isinstance(value, tuple | dict):
        return {path: value}
    columns: dict[str, Any] = {}
    if isinstance(value, tuple):
        for part in value:
            columns |= _flat(part, path)
    else:
        for key, part in value.items():
            needs_path = is_usual(path) and not key.startswith(path)
            columns |= _flat(part, f"{path}.{key}" if needs_path else key)
    return columns
