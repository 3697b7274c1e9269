"""User and item vectors with their ids, for a vector database."""

from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from cdlkeras.recommending.state import State
from cdlkeras.recommending.tastes import Tastes
from cdlkeras.storage.files import replacing_folder
from cdlkeras.system import PathLike

_FILES = ("users.parquet", "items.parquet")
_SCORE = "The score is the product of a user's and an item's `vector`"
_SPARSE = ", plus that of their `sparse_indices` and `sparse_values`, which hold the neighbours"


def export_vectors(state: State, folder: PathLike) -> str:
    """Returns how the columns make the score, which the files' metadata says too."""
    import pyarrow.parquet

    user_ids, rows = list(state.user_ids), np.flatnonzero(state.listed.array)
    tastes = Tastes.known(state, state.user_ids.find(user_ids))
    users = {"user_id": user_ids, "vector": _lists(tastes.vectors())}
    items = {
        "item_id": state.item_ids.take(rows),
        "title": [state.catalogue.titles[row] for row in rows],
        "vector": _lists(state.trending_items()[rows]),
    }
    if neighbours := tastes.neighbours():
        users |= _sparse(neighbours[0])
        items |= _sparse(neighbours[1].T.tocsr()[rows])
    note = f"{_SCORE}{_SPARSE if neighbours else ''}."
    with replacing_folder(folder, _FILES) as draft:
        for name, columns in zip(_FILES, (users, items), strict=True):
            pyarrow.parquet.write_table(pa.table(columns, metadata={"score": note}), draft / name)
    return note


def _lists(vectors: np.ndarray) -> Any:
    return pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])


def _sparse(matrix: sp.csr_array) -> dict[str, Any]:
    matrix.sort_indices()
    parts = {"indices": matrix.indices.astype(np.int32), "values": matrix.data.astype(np.float32)}
    starts = matrix.indptr.astype(np.int64)
    return {f"sparse_{name}": pa.LargeListArray.from_arrays(starts, x) for name, x in parts.items()}
