"""User and item vectors with their ids, for a vector database."""

from typing import Any

import pyarrow as pa
import pyarrow.parquet

from cdlkeras.files import PathLike, replacing_folder
from cdlkeras.recommender import Recommender

_FILES = ("users.parquet", "items.parquet")


def export_vectors(model: Recommender, folder: PathLike) -> None:
    data = model.data
    users = {"user_id": list(data.user_ids), "vector": _lists(model.user_factors)}
    items = {"item_id": list(data.item_ids), "title": list(data.content.titles)}
    items["vector"] = _lists(model.item_factors)
    with replacing_folder(folder, _FILES) as draft:
        for name, columns in zip(_FILES, (users, items), strict=True):
            pyarrow.parquet.write_table(pa.table(columns), draft / name)


def _lists(factors: Any) -> Any:
    return pa.FixedSizeListArray.from_arrays(factors.numpy().ravel(), factors.shape[1])
