"""An approximate search over the items, through faiss, for catalogues too large to read whole."""

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.errors import CDLError, optional_module
from cdlkeras.evaluation.top_k import NOTHING, Ranked, best
from cdlkeras.ranking.scores import Boosts, Scores
from cdlkeras.recommending.pipeline import queries
from cdlkeras.recommending.pipeline.candidates import Search, all_items
from cdlkeras.recommending.results import Lists
from cdlkeras.recommending.state import State

_HEAD = 0.005  # the share of the items that is always scored
_TUNING_USERS = 256
_TUNING_LENGTH = 10
_FEW_ALLOWED = 0.05  # a filter that allows less than this share is faster without the index
_LONGEST = 0.05  # so is a list of more than this share of the items
_POINTS_A_CELL = 40
_ITEMS_AT_ONCE = 100_000
_MOST_ADDED = 200  # candidates from each sum that is no product, beyond those that the list needs


class _AlwaysScored(NamedTuple):
    """The items that are candidates for every list, as of one version of the item vectors."""

    version: int
    rows: np.ndarray
    vectors: np.ndarray
    mask: np.ndarray


class Index:
    """Inverted lists of 8-bit vectors propose candidates, whose scores are then exact.

    The longest vectors, which lead many lists but fit no cell well, are always scored. So are the
    items that were added or changed since the index was built, and those that the other
    features add most to.
    """

    def __init__(self, state: State, recall: float) -> None:
        text_model = state.catalogue.form.text_model
        if sys.platform == "darwin" and text_model:
            # Each brings its own OpenMP, and PyTorch is reported to crash if faiss's came first.
            with suppress(CDLError):
                text_model.loaded()
        self._faiss = optional_module("faiss", "An approximate index", "serve")
        self._state = state
        vectors = state.items.ranked.array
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
        """Choose how far to search, on some users' lists. Returns the recall on them."""
        state = self._state
        with_history = np.flatnonzero(state.users.history.lengths(slice(None)))
        users = rng.permutation(with_history)[:_TUNING_USERS]
        if not len(users):
            return 1.0
        scores = queries.of_users(state, users)
        # The items' trends change with every like, so the search must also do without their help.
        self._deepen(Scores(scores.ranker, scores.query), wanted)
        return self._deepen(scores, wanted)

    def _deepen(self, scores: Scores, wanted: float) -> float:
        """Look into more cells until enough of a query's exact lists is found. Returns how much."""
        seen = scores.query.left_out()
        users = np.arange(len(scores.vectors))

        def scores_from(search: Search) -> np.ndarray:
            return search(scores, users, _TUNING_LENGTH, seen, None)[1]

        # By score, since any of several equal items is as good.
        last_exact = scores_from(all_items)[:, -1:]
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
            always = _AlwaysScored(state.item_version, rows, state.items.ranked.array[rows], mask)
            self._always = always
        return always

    def __call__(
        self,
        scores: Scores,
        users: np.ndarray,
        k: int,
        left_out: sp.csr_array,
        allowed: np.ndarray | None,
    ) -> Ranked:
        """Do as `all_items` does, and leave it to that where few items are allowed or found."""
        item_count = len(self._state.items)
        groups = _groups_of_equal_boost(allowed, scores.boosts, item_count)
        is_small = [
            group is not None and np.count_nonzero(group) < _FEW_ALLOWED * item_count
            for group in groups
        ]
        if all(is_small) or k > _LONGEST * item_count:
            return all_items(scores, users, k, left_out, allowed)
        searches = [
            self._search_among(group)
            for group, few in zip(groups, is_small, strict=True)
            if not few
        ]
        few_items = [
            np.flatnonzero(group) for group in compress(groups, is_small) if group is not None
        ]

        lists = Lists.empty(len(users), k)
        # The search was tuned on users with likes, and a mere code points elsewhere.
        has_likes = np.diff(scores.query.visits.bounds)[users] > 0
        if not has_likes.all():
            exact = all_items(scores, users[~has_likes], k, left_out, allowed)
            lists.fill(np.flatnonzero(~has_likes), Lists(*exact))
        for place in np.flatnonzero(has_likes).tolist():
            user = users[[place]]
            vector = np.ascontiguousarray(scores.vectors[user[0]], np.float32)
            seen = left_out.indices[slice(*left_out.indptr[user[0] : user[0] + 2])]
            count = 2 * k + 16 + len(seen)
            nearest = [search(vector, count) for search in searches]
            most_added_to = self._most_added_to(scores, user, count, allowed)
            pool, pool_scores = self._scored([*nearest, *few_items, *most_added_to], scores, user)

            is_denied = np.isin(pool, seen)
            if allowed is not None:
                is_denied |= ~allowed[pool]
            pool_scores[0, is_denied] = -np.inf
            places, best_scores = best(pool_scores, k)
            is_full = places.shape[1] == k and places[0, -1] != NOTHING
            if is_full:
                lists.fill(np.array([place]), Lists(pool[places], best_scores))
            else:
                lists.fill(np.array([place]), Lists(*all_items(scores, user, k, left_out, allowed)))
        return lists.rows, lists.scores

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

    def _most_added_to(
        self, scores: Scores, user: np.ndarray, count: int, allowed: np.ndarray | None
    ) -> Iterator[np.ndarray]:
        """Yield, for the item features and for each sparse sum, the items that it adds most to."""
        if scores.item_scores is not None and len(scores.item_scores):
            items = self._state.item_scores.unusual_items()
            if allowed is not None:
                items = items[allowed[items]]
                if len(items) < _MOST_ADDED + count:
                    items = np.flatnonzero(allowed)
            added = scores.item_contexts[user[0]] @ scores.item_scores.take(items, axis=1)
            yield _greatest(items, added, count)
        for _, columns, values in scores.sparse(user):
            items, places = np.unique(columns, return_inverse=True)
            yield _greatest(items, np.bincount(places, values), count)

    def _scored(
        self, proposals: list[np.ndarray], scores: Scores, user: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Score the proposed items and those always scored. Returns `[pool]` and `[1, pool]`."""
        always = self._always_scored()
        proposed = np.unique(np.concatenate(proposals))
        proposed = proposed[(proposed >= 0) & ~always.mask[proposed]]
        vector = scores.vectors[user[0]]
        products = [always.vectors @ vector, self._state.items.ranked.array[proposed] @ vector]

        pool = np.concatenate([always.rows, proposed])
        order = np.argsort(pool, kind="stable")
        pool_scores = np.concatenate(products)[None, order]
        scores.add_to(pool_scores, user, pool[order])
        return pool[order], pool_scores


def _groups_of_equal_boost(
    allowed: np.ndarray | None, boosts: Boosts | None, items: int
) -> list[np.ndarray | None]:
    """Divide the allowed items by their boost. The index knows their order only within each."""
    if boosts is None:
        return [allowed]
    amounts = np.zeros(items, np.float32)
    amounts[boosts.items] = boosts.amounts
    is_allowed = True if allowed is None else allowed
    return [(amounts == amount) & is_allowed for amount in np.union1d(boosts.amounts, [0])]


def _greatest(items: np.ndarray, values: np.ndarray, needed: int) -> np.ndarray:
    count = _MOST_ADDED + needed
    return items[np.argpartition(values, -count)[-count:]] if len(items) > count else items
