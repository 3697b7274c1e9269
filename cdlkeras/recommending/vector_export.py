"""User and item vectors with their ids, for a vector database."""

from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from cdlkeras.ranking import products
from cdlkeras.ranking.products import SparseProduct
from cdlkeras.ranking.scores import Scores
from cdlkeras.recommending.pipeline import queries
from cdlkeras.recommending.pipeline.request import Request
from cdlkeras.recommending.state import State
from cdlkeras.storage.files import replacing_folder
from cdlkeras.system import PathLike

_FILES = ("users.parquet", "items.parquet")
_SCORE = "The score is the product of a user's and an item's `vector`"
_SPARSE = ", plus that of their `sparse_indices` and `sparse_values`, which hold the other terms"


def export_vectors(state: State, folder: PathLike) -> str:
    """Write both files. Returns how the columns make the score, as their metadata says too."""
    import pyarrow.parquet

    user_ids = list(state.user_ids)
    scores = queries.of_users(state, state.user_ids.find(user_ids), Request(1, include_seen=True))
    item_vectors, by_context = _with_typical_item_scores(scores)
    users = {"user_id": user_ids, "vector": _vector_column(scores.vectors)}
    listed = np.flatnonzero(state.listed.array)
    items = {
        "item_id": state.item_ids.take(listed),
        "title": [state.catalogue.titles[row] for row in listed],
        "vector": _vector_column(item_vectors[listed]),
    }
    note = f"{_SCORE}."
    sparse = _sparse_product(scores, by_context)
    if sparse:
        user_side, item_side = sparse
        users |= _sparse_columns(user_side)
        items |= _sparse_columns(item_side.T.tocsr()[listed])
        note = f"{_SCORE}{_SPARSE}."
    with replacing_folder(folder, _FILES) as draft:
        for name, columns in zip(_FILES, (users, items), strict=True):
            pyarrow.parquet.write_table(pa.table(columns, metadata={"score": note}), draft / name)
    return note


def _with_typical_item_scores(scores: Scores) -> tuple[np.ndarray, SparseProduct | None]:
    """Put a typical user's item features into the items' vectors, so that those rank well alone.

    Returns:
        Those vectors, and how each user's item features differ from that.
    """
    items = scores.query.store.items
    item_scores = scores.item_scores
    if items.calibration is None or item_scores is None or not item_scores.any():
        return items.ranked.array, None
    contexts = scores.item_contexts
    typical = contexts[scores.has_base].sum(axis=0) / max(np.count_nonzero(scores.has_base), 1)
    biases = typical @ item_scores / np.float32(items.calibration.level)
    vectors = items.ranked.array + np.outer(biases, items.calibration.bias_direction)

    differences = contexts - np.outer(scores.has_base, typical)
    differs = (np.abs(differences) > 1e-5 * scores.unit).any(axis=0) & item_scores.any(axis=1)
    sides = (sp.csr_array(differences[:, differs]), sp.csr_array(item_scores[differs]))
    return vectors.astype(np.float32), SparseProduct(*sides) if differs.any() else None


def _sparse_product(scores: Scores, by_context: SparseProduct | None) -> SparseProduct | None:
    """Write all that the vectors leave out, as a users' matrix times an items'."""
    parts = [products.of_tables(scores)]
    again = products.of_pairs(scores)
    if again is not None:
        identity = sp.eye_array(again.shape[1], dtype=np.float32, format="csr")
        parts.append(SparseProduct(again, identity))
    return products.joined([part for part in (*parts, by_context) if part])


def _vector_column(vectors: np.ndarray) -> Any:
    return pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])


def _sparse_columns(matrix: sp.csr_array) -> dict[str, Any]:
    matrix.sort_indices()
    starts = matrix.indptr.astype(np.int64)
    return {
        "sparse_indices": pa.LargeListArray.from_arrays(starts, matrix.indices.astype(np.int32)),
        "sparse_values": pa.LargeListArray.from_arrays(starts, matrix.data.astype(np.float32)),
    }
