"""An approximate search over the items, through faiss, for catalogues too large to read whole."""

import numpy as np
import scipy.sparse as sp

from cdlkeras.errors import optional_module
from cdlkeras.evaluation.ranking import NOTHING, Ranked, best, leave_out, top_k
from cdlkeras.recommending.state import State

_HEAD = 0.005  # the share of the items that is always scored
_TUNING_USERS, _TUNING_LENGTH = 256, 10
_FEW_ALLOWED = 0.05
_POINTS_A_CELL = 40


class Index:
    """Inverted lists of 8-bit vectors propose candidates, whose scores are then exact.

    The longest vectors, which lead many lists but fit no cell well, are always scored. So are the
    items that were added or changed since the index was built.
    """

    def __init__(self, state: State, recall: float) -> None:
        self._faiss = faiss = optional_module("faiss", "An approximate index", "serve")
        self._state, vectors, rng = state, state.ranked.array, np.random.default_rng(state.seed)
        order = np.argsort(-np.einsum("ik,ik->i", vectors, vectors), kind="stable")
        self._head, rest = (np.sort(part) for part in np.split(order, [int(_HEAD * len(order))]))
        self._cells = max(min(int(len(rest) ** 0.5), len(rest) // _POINTS_A_CELL), 1)
        self._lists = faiss.index_factory(
            vectors.shape[1], f"IVF{self._cells},SQ8", faiss.METRIC_INNER_PRODUCT
        )
        self._lists.cp.min_points_per_centroid = 1
        self._lists.train(vectors[rng.permutation(rest)[: 2 * _POINTS_A_CELL * self._cells]])
        for rows in np.array_split(rest, 1 + len(rest) // 100_000):
            self._lists.add_with_ids(vectors[rows], rows)
        self._exact: tuple[int, np.ndarray, np.ndarray, np.ndarray] | None = None
        self._probes = 1
        self.recall = self._tune(recall, rng)

    def _tune(self, wanted: float, rng: np.random.Generator) -> float:
        """Look into more cells until enough of some users' exact lists is found."""
        state = self._state
        users = rng.permutation(np.flatnonzero(state.history.lengths(slice(None))))[:_TUNING_USERS]
        question = (
            state.user_vectors(users),
            state.ranked.array,
            _TUNING_LENGTH,
            state.history_of(users).pairs,
        )
        bar = top_k(*question)[1][:, -1:]
        while True:
            # By score, since any of several equal items is as good.
            found = (
                float(np.mean(self(*question)[1] >= bar - 1e-5 * np.abs(bar)))
                if len(users)
                else 1.0
            )
            if found >= wanted or self._probes == self._cells:
                return found
            self._probes = min(int(1.4 * self._probes) + 1, self._cells)

    def _always_scored(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their rows, their vectors, and a mask of them."""
        state, known = self._state, self._exact
        if known is None or known[0] != state.item_version:
            mask = np.zeros(len(state.item_ids), bool)
            mask[self._head] = mask[list(state.changed_items)] = True
            rows = np.flatnonzero(mask)
            known = self._exact = (state.item_version, rows, state.ranked.array[rows], mask)
        return known[1:]

    def __call__(
        self,
        queries: np.ndarray,
        candidates: np.ndarray,
        k: int,
        excluded: sp.csr_array,
        allowed: np.ndarray | None = None,
    ) -> Ranked:
        """As `top_k`, which it leaves to that where few items are allowed, or too few found."""
        faiss, k, how = self._faiss, min(k, len(candidates)), {"nprobe": self._probes}
        if allowed is not None:
            if np.count_nonzero(allowed) < _FEW_ALLOWED * len(allowed):
                return top_k(queries, candidates, k, excluded, allowed)
            bits = np.packbits(allowed, bitorder="little")
            # A filter thins every cell, so more of them are needed.
            how["nprobe"] = round(self._probes * len(allowed) / np.count_nonzero(allowed))
            how["sel"] = faiss.IDSelectorBitmap(len(bits), faiss.swig_ptr(bits))
        always, vectors, is_always = self._always_scored()
        rows = np.full((len(queries), k), NOTHING)
        scores = np.full(rows.shape, -np.inf, np.float32)
        for number, query in enumerate(np.ascontiguousarray(queries, np.float32)):
            seen = excluded.indices[slice(*excluded.indptr[number : number + 2])]
            count = 2 * k + 16 + len(seen)
            found = self._lists.search(query[None], count, params=faiss.SearchParametersIVF(**how))[
                1
            ][0]
            found = found[(found >= 0) & ~is_always[found]]
            pool = np.concatenate([always, np.sort(found)])
            own = np.concatenate([vectors @ query, candidates[pool[len(always) :]] @ query])
            own[
                np.isin(pool, seen) if allowed is None else np.isin(pool, seen) | ~allowed[pool]
            ] = -np.inf
            places, values = best(own[None], k)
            if places.shape[1] < k or places[0, -1] == NOTHING:
                whole = leave_out((candidates @ query)[None], excluded[[number]], allowed)
                rows[number], scores[number] = best(whole, k)
            else:
                rows[number], scores[number] = pool[places], values
        return rows, scores
