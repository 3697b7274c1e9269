"""Seeded rules that choose which pairs to hold out. Each returns a mask over `matrix.data`."""

import numpy as np
import scipy.sparse as sp


def pair_rows(matrix: sp.csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def keep_pairs(matrix: sp.csr_array, mask: np.ndarray) -> sp.csr_array:
    kept_before = np.concatenate([[0], np.cumsum(mask)])
    indptr = kept_before[matrix.indptr].astype(matrix.indptr.dtype)
    return sp.csr_array((matrix.data[mask], matrix.indices[mask], indptr), shape=matrix.shape)


def all_but_first(matrix: sp.csr_array, kept: np.ndarray | int, order: np.ndarray) -> np.ndarray:
    """Hold out all but each user's first `kept` pairs, when sorted by `order`."""
    rows = pair_rows(matrix)
    places = np.empty(matrix.nnz, np.int64)
    places[np.lexsort((order, rows))] = np.arange(matrix.nnz) - matrix.indptr[rows]
    return places >= np.broadcast_to(kept, matrix.shape[0])[rows]


def fraction_of_each_user(
    matrix: sp.csr_array, fraction: float, rng: np.random.Generator
) -> np.ndarray:
    """Hold out a share of each user's pairs, rounded at random, and always leave them one."""
    counts = np.diff(matrix.indptr)
    held_out = np.floor(counts * fraction + rng.random(len(counts)))
    return all_but_first(matrix, np.maximum(counts - held_out, 1), rng.random(matrix.nnz))


def latest(times: np.ndarray, fraction: float) -> np.ndarray:
    """Hold out what comes after one moment. Pairs with the same time stay together."""
    return times > np.quantile(times, 1 - fraction, method="lower")
