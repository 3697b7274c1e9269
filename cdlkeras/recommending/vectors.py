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
_SPARSE = ", plus that of their `sparse_indices` and `sparse_values`, which hold the other terms"


def export_vectors(state: State, folder: PathLike) -> str:
    """Write both files. Returns how the columns make the score, as their metadata says too."""
    import pyarrow.parquet

    user_ids = list(state.user_ids)
    tastes = Tastes.known(state, state.user_ids.find(user_ids))
    users = {"user_id": user_ids, "vector": _vector_column(tastes.vectors())}
    listed = np.flatnonzero(state.listed.array)
    items = {
        "item_id": state.item_ids.take(listed),
        "title": [state.catalogue.titles[row] for row in listed],
        "vector": _vector_column(state.trending_items()[listed]),
    }
    note = f"{_SCORE}."
    neighbours = _sparse_product(tastes)
    if neighbours:
        user_side, item_side = neighbours
        users |= _sparse_columns(user_side)
        items |= _sparse_columns(item_side.T.tocsr()[listed])
        note = f"{_SCORE}{_SPARSE}."
    with replacing_folder(folder, _FILES) as draft:
        for name, columns in zip(_FILES, (users, items), strict=True):
            pyarrow.parquet.write_table(pa.table(columns, metadata={"score": note}), draft / name)
    return note


def _sparse_product(tastes: Tastes) -> tuple[sp.csr_array, sp.csr_array] | None:
    """Write what the neighbours and buying again add, as a users' matrix times an items'."""
    products = list(filter(None, [tastes.neighbours()]))
    again = tastes.again_matrix()
    if again is not None:
        products.append((again, sp.eye_array(again.shape[1], dtype=np.float32, format="csr")))
    if not products:
        return None
    user_sides, item_sides = zip(*products, strict=True)
    return sp.hstack(user_sides, format="csr"), sp.vstack(item_sides, format="csr")


def _vector_column(vectors: np.ndarray) -> Any:
    return pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])


def _sparse_columns(matrix: sp.csr_array) -> dict[str, Any]:
    matrix.sort_indices()
    starts = matrix.indptr.astype(np.int64)
    return {
        "sparse_indices": pa.LargeListArray.from_arrays(starts, matrix.indices.astype(np.int32)),
        "sparse_values": pa.LargeListArray.from_arrays(starts, matrix.data.astype(np.float32)),
    }
