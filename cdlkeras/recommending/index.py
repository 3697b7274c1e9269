"""An approximate search over the items, through faiss, for catalogues too large to read whole."""

import sys
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from cdlkeras.errors import CDLError, optional_module
from cdlkeras.evaluation.ranking import NOTHING, Ranked, best, top_k
from cdlkeras.recommending.state import State
from cdlkeras.recommending.tastes import Tastes
from cdlkeras.scoring.live import Additions

_HEAD = 0.005  # the share of the items that is always scored
_TUNING_USERS, _TUNING_LENGTH = 256, 10
_FEW_ALLOWED = 0.05
_POINTS_A_CELL = 40
_MOST_ADDED = 200


class Index:
    """Inverted lists of 8-bit vectors propose candidates, whose scores are then exact.

    The longest vectors, which lead many lists but fit no cell well, are always scored. So are the
    items that were added or changed since the index was built, and those that the live terms
    add most to.
    """

    def __init__(self, state: State, recall: float) -> None:
        if sys.platform == "darwin" and (text_model := state.catalogue.form.text_model):
            # Each brings its own OpenMP, and PyTorch is reported to crash if faiss's came first.
            with suppress(CDLError):
                text_model.loaded()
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
        users = rng.permutation(np.flatnonzero(state.users.history.lengths(slice(None))))[
            :_TUNING_USERS
        ]
        tastes = Tastes.known(state, users)
        sides, seen = (tastes.vectors(), state.ranked.array), tastes.history.pairs
        question = (*sides, _TUNING_LENGTH, seen, None, tastes.additions)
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
            mask[self._head] = mask[state.catalogue.edited] = True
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
        added: Additions | None = None,
    ) -> Ranked:
        """As `top_k`, which it leaves to that where few items are allowed, or too few found."""
        faiss, k, how = self._faiss, min(k, len(candidates)), {"nprobe": self._probes}
        if allowed is not None:
            if np.count_nonzero(allowed) < _FEW_ALLOWED * len(allowed):
                return top_k(queries, candidates, k, excluded, allowed, added)
            bits = np.packbits(allowed, bitorder="little")
            # A filter thins every cell, so more of them are needed.
            how["nprobe"] = round(self._probes * len(allowed) / np.count_nonzero(allowed))
            how["sel"] = faiss.IDSelectorBitmap(len(bits), faiss.swig_ptr(bits))
        always, vectors, is_always = self._always_scored()
        rows = np.full((len(queries), k), NOTHING)
        scores = np.full(rows.shape, -np.inf, np.float32)
        trending = np.zeros(0, int)
        if added and added.bias is not None:
            trending = _greatest(some := np.flatnonzero(added.bias), added.bias[some], 2 * k)
        for number, query in enumerate(np.ascontiguousarray(queries, np.float32)):
            seen = excluded.indices[slice(*excluded.indptr[number : number + 2])]
            who = np.array([number])
            count, limits = 2 * k + 16 + len(seen), faiss.SearchParametersIVF(**how)
            found = [self._lists.search(query[None], count, params=limits)[1][0], trending]
            for _, columns, values in added.pairs(who) if added else ():
                columns, places = np.unique(columns, return_inverse=True)
                found.append(_greatest(columns, np.bincount(places, values), count))
            more = np.unique(np.concatenate(found))
            more = more[(more >= 0) & ~is_always[more]]
            pool = np.concatenate([always, more])
            own = np.concatenate([vectors @ query, candidates[more] @ query])[None]
            if added:
                order = np.argsort(pool, kind="stable")
                pool, own = pool[order], own.take(order, axis=1)
                added.add_to(own, who, pool)
            own[
                0, np.isin(pool, seen) if allowed is None else np.isin(pool, seen) | ~allowed[pool]
            ] = -np.inf
            places, values = best(own, k)
            if places.shape[1] < k or places[0, -1] == NOTHING:
                whole = top_k(query[None], candidates, k, excluded[who], allowed, added, who)
                rows[number], scores[number] = whole
            else:
                rows[number], scores[number] = pool[places], values
        return rows, scores


def _greatest(items: np.ndarray, values: np.ndarray, more: int) -> np.ndarray:
    count = _MOST_ADDED + more
    return items[np.argpartition(values, -count)[-count:]] if len(items) > count else items
