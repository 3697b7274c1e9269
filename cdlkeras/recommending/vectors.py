"""User and item vectors with their ids, for a vector database."""

from typing import Any

import numpy as np
import pyarrow as pa

from cdlkeras.recommending.state import State
from cdlkeras.storage.files import replacing_folder
from cdlkeras.system import PathLike

_FILES = ("users.parquet", "items.parquet")


def export_vectors(state: State, folder: PathLike) -> None:
    """The vectors that rank, so that their inner product is the score."""
    import pyarrow.parquet

    user_ids, rows = list(state.user_ids), np.flatnonzero(state.listed.array)
    users = {
        "user_id": user_ids,
        "vector": _lists(state.user_vectors(state.user_ids.find(user_ids))),
    }
    items = {
        "item_id": state.item_ids.take(rows),
        "title": [state.catalogue.titles[row] for row in rows],
        "vector": _lists(state.ranked.array[rows]),
    }
    with replacing_folder(folder, _FILES) as draft:
        for name, columns in zip(_FILES, (users, items), strict=True):
            pyarrow.parquet.write_table(pa.table(columns), draft / name)


def _lists(vectors: np.ndarray) -> Any:
    return pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])
