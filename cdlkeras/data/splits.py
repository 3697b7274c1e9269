"""Seeded rules that choose which pairs to hold out. Each returns a mask over `matrix.data`."""

import numpy as np
import scipy.sparse as sp

from cdlkeras.errors import require_choice


def pair_rows(matrix: sp.csr_array) -> np.ndarray:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def spans(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Put ranges end to end: starts [5, 9] and lengths [2, 3] give [5, 6, 9, 10, 11]."""
    places = (starts - lengths.cumsum() + lengths).repeat(lengths)
    return places + np.arange(len(places))


def places_in_rows(matrix: sp.csr_array, order: np.ndarray) -> np.ndarray:
    """Find each pair's place among its user's, when sorted by `order`."""
    rows = pair_rows(matrix)
    places = np.empty(matrix.nnz, np.int64)
    places[np.lexsort((order, rows))] = np.arange(matrix.nnz) - matrix.indptr[rows]
    return places


def keep_pairs(matrix: sp.csr_array, mask: np.ndarray) -> sp.csr_array:
    """Keep only the marked entries of a matrix."""
    kept_before = np.zeros(len(mask) + 1, matrix.indptr.dtype)
    np.cumsum(mask, out=kept_before[1:])
    parts = matrix.data[mask], matrix.indices[mask], kept_before[matrix.indptr]
    return sp.csr_array(parts, shape=matrix.shape)


def all_but_first(matrix: sp.csr_array, kept: np.ndarray | int, order: np.ndarray) -> np.ndarray:
    """Hold out all but each user's first `kept` pairs, when sorted by `order`."""
    kept_of_user = np.broadcast_to(kept, matrix.shape[0])
    return places_in_rows(matrix, order) >= kept_of_user[pair_rows(matrix)]


def fraction_of_each_user(
    matrix: sp.csr_array, fraction: float, rng: np.random.Generator, order: np.ndarray | None = None
) -> np.ndarray:
    """Hold out a share of each user's pairs, rounded at random, and always leave them one."""
    counts = np.diff(matrix.indptr)
    held_out = np.floor(counts * fraction + rng.random(len(counts)))
    order = rng.random(matrix.nnz) if order is None else order
    return all_but_first(matrix, np.maximum(counts - held_out, 1), order)


def share_by(by: str, matrix: sp.csr_array, share: float, rng: np.random.Generator) -> np.ndarray:
    """Hold out a share of each user's pairs, or of the items."""
    require_choice("by", by, ("user", "item", "time"))
    if by == "user":
        return fraction_of_each_user(matrix, share, rng)
    items = matrix.shape[1]
    return (rng.permutation(items) < max(round(share * items), 1))[matrix.indices]
