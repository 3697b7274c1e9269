"""From tensorflow-datasets to a `Dataset`. The library is slow to import, so only this does."""

import hashlib
import os
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp
import tensorflow as tf
import tensorflow_datasets as tfds

from cdlkeras.data.columns.roles import id_columns
from cdlkeras.data.formats.frames import as_table
from cdlkeras.data.formats.names import candidates
from cdlkeras.data.formats.table import LIST_SEPARATOR
from cdlkeras.data.options import ReadOptions
from cdlkeras.data.tfds_builders import CiteulikeA, CiteulikeT
from cdlkeras.errors import CDLError

_CITEULIKE = {"citeulike-a": CiteulikeA, "citeulike-t": CiteulikeT}


def load(cls: Any, name: str, data_dir: Any, source: Any, options: dict[str, Any]) -> Any:
    """Fetch or open a data set, as an instance of `cls`, which is `Dataset`."""
    data_dir = None if data_dir is None else os.fspath(data_dir)
    builder_class = _CITEULIKE.get(name.replace("_", "-"))
    if builder_class is None:
        if source is not None:
            raise CDLError("A source is for citeulike-a and -t. Read other local files directly.")
        try:
            builder = tfds.builder(name, data_dir=data_dir)
        except (tfds.core.DatasetNotFoundError, ValueError):
            raise CDLError(
                f"Unknown data set {name!r}. Try citeulike-t, or movielens/100k-ratings."
            ) from None
        _prepare(builder, name, "download it and give its files with --interactions and --items")
        return _from_ratings(cls, builder, name, options)

    given = [option for option, value in options.items() if value not in (None, False)]
    if given:
        raise CDLError(f"{name} has a fixed form, so {given[0]} does not apply. Read its files.")
    if source is not None:
        # Each source gets its own prepared copy, or the first would stand in for all later ones.
        place = os.path.abspath(source) if os.path.exists(source) else source
        tag = hashlib.sha256(os.fsencode(place)).hexdigest()[:12]
        data_dir = os.path.join(data_dir or tfds.core.constants.DATA_DIR, f"cdlkeras-{tag}")
    builder = builder_class(source=source, data_dir=data_dir)
    _prepare(builder, name, f"clone {builder.info.homepage} and name the folder with --source")
    return _from_articles(cls, builder, name)


def _prepare(builder: Any, name: str, local_advice: str) -> None:
    try:
        builder.download_and_prepare(
            download_config=tfds.download.DownloadConfig(try_download_gcs=False)
        )
    except CDLError:
        raise
    except (OSError, tfds.download.DownloadError, tf.errors.OpError) as error:
        raise CDLError(
            f"Could not fetch {name} ({' '.join(str(error).split())[:160]}). "
            f"To use a local copy, {local_advice}."
        ) from None


def _from_articles(cls: Any, builder: Any, name: str) -> Any:
    """Read a CiteULike set, which has one example for each article."""
    batches = list(builder.as_dataset(split="train").ragged_batch(4096))
    articles = {key: tf.concat([batch[key] for batch in batches], 0) for key in batches[0]}
    metadata = builder.info.metadata

    def matrix(columns: tf.RaggedTensor, values: Any, width: int) -> sp.csr_array:
        parts = (values, columns.values.numpy(), columns.row_splits.numpy())
        return sp.csr_array(parts, shape=(int(columns.nrows()), width))

    readers = matrix(articles["users"], np.ones(len(articles["users"].values)), metadata["users"])
    ids, titles, texts = (
        [cell.decode() for cell in articles[key].numpy()] for key in ("item_id", "title", "text")
    )
    vocabulary = metadata["vocabulary"]
    if any(texts):
        data = cls.from_matrices(readers.T, texts=texts, vocabulary=vocabulary, item_ids=ids)
    else:
        bag = matrix(articles["words"], articles["counts"].values.numpy(), len(vocabulary))
        data = cls.from_matrices(readers.T, bag, vocabulary=vocabulary, item_ids=ids)
    content = replace(data.content, titles=titles)
    return replace(data, content=content, report=f"{name}: {data.summary()}")


def _from_ratings(cls: Any, builder: Any, name: str, options: dict[str, Any]) -> Any:
    """Read a set whose rows are interactions that repeat their item's text, as MovieLens's do."""
    rows = as_table(builder.as_dataset(split="all"), name)
    for column, cells in rows.columns.items():
        class_names = getattr(builder.info.features[column], "names", None)
        if class_names:
            rows.columns[column] = _with_class_names(cells, class_names)

    reading = ReadOptions.of(options)
    _, item_column = id_columns(rows, (), reading)
    text_columns = reading.text_columns or candidates("text", list(rows.columns))
    about_items = (item_column, *text_columns, *reading.tag_columns)
    _, first_rows = np.unique(rows.distinct(item_column)[1], return_index=True)
    items = {
        column: cells.take(first_rows)
        for column, cells in rows.columns.items()
        if column in about_items
    }
    return cls.from_files(rows, as_table(items, f"{name}'s items"), **options)


def _with_class_names(cells: pa.ChunkedArray, class_names: list[str]) -> pa.ChunkedArray:
    """Replace each cell's class number, or list of them, by the names."""
    names = [np.atleast_1d(np.take(class_names, np.array(cell, int))) for cell in cells.to_pylist()]
    return pa.chunked_array([[LIST_SEPARATOR.join(cell) for cell in names]])
