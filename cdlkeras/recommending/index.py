"""An approximate search over the items, through faiss, for catalogues too large to read whole."""

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.errors import CDLError, optional_module
from cdlkeras.evaluation.ranking import NOTHING, Ranked, best, top_k
from cdlkeras.recommending.lists import Search
from cdlkeras.recommending.state import State
from cdlkeras.recommending.tastes import Tastes
from cdlkeras.scoring.additions import BOOST, Additions

_HEAD = 0.005  # the share of the items that is always scored
_TUNING_USERS = 256
_TUNING_LENGTH = 10
_FEW_ALLOWED = 0.05  # a filter that allows less than this share is faster without the index
_POINTS_A_CELL = 40
_ITEMS_AT_ONCE = 100_000
_MOST_ADDED = 200  # candidates from each live term, beyond those that the list needs


class _AlwaysScored(NamedTuple):
    """The items that are candidates for every list, as of one version of the item vectors."""

    version: int
    rows: np.ndarray
    vectors: np.ndarray
    mask: np.ndarray


class Index:
    """Inverted lists of 8-bit vectors propose candidates, whose scores are then exact.

    The longest vectors, which lead many lists but fit no cell well, are always scored. So are the
    items that were added or changed since the index was built, and those that the live terms
    add most to.
    """

    def __init__(self, state: State, recall: float) -> None:
        text_model = state.catalogue.form.text_model
        if sys.platform == "darwin" and text_model:
            # Each brings its own OpenMP, and PyTorch is reported to crash if faiss's came first.
            with suppress(CDLError):
                text_model.loaded()
        self._faiss = optional_module("faiss", "An approximate index", "serve")
        self._state = state
        vectors = state.ranked.array
        rng = np.random.default_rng(state.seed)

        longest_first = np.argsort(-np.einsum("ik,ik->i", vectors, vectors), kind="stable")
        head_size = int(_HEAD * len(vectors))
        self._head = np.sort(longest_first[:head_size])
        tail = np.sort(longest_first[head_size:])
        self._cells = max(min(int(len(tail) ** 0.5), len(tail) // _POINTS_A_CELL), 1)
        self._lists = self._inverted_lists(vectors, tail, rng)

        self._always: _AlwaysScored | None = None
        self._probes = 1
        self.recall = self._tune(recall, rng)

    def _inverted_lists(
        self, vectors: np.ndarray, rows: np.ndarray, rng: np.random.Generator
    ) -> Any:
        faiss = self._faiss
        layout = f"IVF{self._cells},SQ8"
        lists = faiss.index_factory(vectors.shape[1], layout, faiss.METRIC_INNER_PRODUCT)
        lists.cp.min_points_per_centroid = 1
        sample = rng.permutation(rows)[: 2 * _POINTS_A_CELL * self._cells]
        lists.train(vectors[sample])
        for block in np.array_split(rows, 1 + len(rows) // _ITEMS_AT_ONCE):
            lists.add_with_ids(vectors[block], block)
        return lists

    def _tune(self, wanted: float, rng: np.random.Generator) -> float:
        """Look into more cells until enough of some users' exact lists is found."""
        state = self._state
        with_history = np.flatnonzero(state.users.history.lengths(slice(None)))
        users = rng.permutation(with_history)[:_TUNING_USERS]
        if not len(users):
            return 1.0
        tastes = Tastes.known(state, users)

        def scores_from(search: Search) -> np.ndarray:
            seen = tastes.history.pairs
            return search(
                tastes.vectors(), state.ranked.array, _TUNING_LENGTH, seen, None, tastes.additions
            )[1]

        # By score, since any of several equal items is as good.
        last_exact = scores_from(top_k)[:, -1:]
        good_enough = last_exact - 1e-5 * np.abs(last_exact)
        while True:
            recall = float(np.mean(scores_from(self) >= good_enough))
            if recall >= wanted or self._probes == self._cells:
                return recall
            self._probes = min(int(1.4 * self._probes) + 1, self._cells)

    def _always_scored(self) -> _AlwaysScored:
        state = self._state
        always = self._always
        if always is None or always.version != state.item_version:
            mask = np.zeros(len(state.item_ids), bool)
            mask[self._head] = True
            mask[state.catalogue.edited] = True
            rows = np.flatnonzero(mask)
            always = _AlwaysScored(state.item_version, rows, state.ranked.array[rows], mask)
            self._always = always
        return always

    def __call__(
        self,
        queries: np.ndarray,
        candidates: np.ndarray,
        k: int,
        excluded: sp.csr_array,
        allowed: np.ndarray | None = None,
        added: Additions | None = None,
    ) -> Ranked:
        """Do as `top_k` does, and leave it to that where few items are allowed or found."""
        k = min(k, len(candidates))
        groups = _groups_of_equal_lift(allowed, added, len(candidates))
        is_small = [
            group is not None and np.count_nonzero(group) < _FEW_ALLOWED * len(group)
            for group in groups
        ]
        if all(is_small):
            return top_k(queries, candidates, k, excluded, allowed, added)
        searches = [
            self._search_among(group)
            for group, few in zip(groups, is_small, strict=True)
            if not few
        ]
        few_items = [
            np.flatnonzero(group) for group in compress(groups, is_small) if group is not None
        ]
        trending = _trending(added, 2 * k)

        rows = np.full((len(queries), k), NOTHING)
        scores = np.full(rows.shape, -np.inf, np.float32)
        for number, query in enumerate(np.ascontiguousarray(queries, np.float32)):
            user = np.array([number])
            seen = excluded.indices[excluded.indptr[number] : excluded.indptr[number + 1]]
            count = 2 * k + 16 + len(seen)
            nearest = [search(query, count) for search in searches]
            most_added_to = _most_added_to(added, user, count)
            proposed = np.concatenate([*nearest, *few_items, trending, *most_added_to])
            pool, pool_scores = self._scored(proposed, query, candidates, added, user)

            is_denied = np.isin(pool, seen)
            if allowed is not None:
                is_denied |= ~allowed[pool]
            pool_scores[0, is_denied] = -np.inf
            places, best_scores = best(pool_scores, k)
            if places.shape[1] == k and places[0, -1] != NOTHING:
                rows[number] = pool[places]
                scores[number] = best_scores
            else:
                exact = top_k(query[None], candidates, k, excluded[user], allowed, added, user)
                rows[number], scores[number] = exact
        return rows, scores

    def _search_among(self, allowed: np.ndarray | None) -> Callable[[np.ndarray, int], np.ndarray]:
        """Make a function from a query and a count to the nearest of the allowed items."""
        parameters: dict[str, Any] = {"nprobe": self._probes}
        bits = None
        if allowed is not None:
            bits = np.packbits(allowed, bitorder="little")
            parameters["sel"] = self._faiss.IDSelectorBitmap(len(bits), self._faiss.swig_ptr(bits))
            # A filter thins every cell, so more of them are needed.
            parameters["nprobe"] = round(self._probes * len(allowed) / np.count_nonzero(allowed))
        limits = self._faiss.SearchParametersIVF(**parameters)

        def search(query: np.ndarray, count: int) -> np.ndarray:
            _ = bits, parameters  # faiss reads them, but does not keep them alive
            return self._lists.search(query[None], count, params=limits)[1][0]

        return search

    def _scored(
        self,
        proposed: np.ndarray,
        query: np.ndarray,
        candidates: np.ndarray,
        added: Additions | None,
        user: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Score the proposed items and those always scored. Returns `[pool]` and `[1, pool]`."""
        always = self._always_scored()
        proposed = np.unique(proposed)
        proposed = proposed[(proposed >= 0) & ~always.mask[proposed]]
        pool = np.concatenate([always.rows, proposed])
        scores = np.concatenate([always.vectors @ query, candidates[proposed] @ query])[None]
        if added:
            order = np.argsort(pool, kind="stable")
            pool = pool[order]
            scores = scores.take(order, axis=1)
            added.add_to(scores, user, pool)
        return pool, scores


def _groups_of_equal_lift(
    allowed: np.ndarray | None, added: Additions | None, items: int
) -> list[np.ndarray | None]:
    """Divide the allowed items by their boost. The index knows their order only within each."""
    boost = added.lifts.get(BOOST) if added else None
    if boost is None:
        return [allowed]
    amounts = np.zeros(items, np.float32)
    amounts[boost.items] = boost.amounts
    is_allowed = True if allowed is None else allowed
    return [(amounts == amount) & is_allowed for amount in np.union1d(boost.amounts, [0])]


def _trending(added: Additions | None, count: int) -> np.ndarray:
    """Find the items with the greatest live bias."""
    if not added or added.bias is None:
        return np.zeros(0, int)
    items = np.flatnonzero(added.bias)
    return _greatest(items, added.bias[items], count)


def _most_added_to(added: Additions | None, user: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """Yield, for each table of the live score, the items that it adds most to for this user."""
    if not added:
        return
    for _, columns, values in added.pairs(user):
        items, places = np.unique(columns, return_inverse=True)
        yield _greatest(items, np.bincount(places, values), count)


def _greatest(items: np.ndarray, values: np.ndarray, needed: int) -> np.ndarray:
    count = _MOST_ADDED + needed
    return items[np.argpartition(values, -count)[-count:]] if len(items) > count else items
