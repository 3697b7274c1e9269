"""The questions that a trained model answers."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from cdlkeras import explanation
from cdlkeras.catalogue import Catalogue, Taste
from cdlkeras.data.ids import Id, id_list, is_single
from cdlkeras.data.items import in_terms_of
from cdlkeras.errors import CDLError, examples, require_choice, require_count
from cdlkeras.layers.word_table import unit_length
from cdlkeras.ranking import NOTHING, rank_in_batches

_USERS_AT_ONCE = 8192
_ENTRIES_AT_ONCE = 1 << 20
Items = Id | Iterable[Id] | None


class Recommendation(NamedTuple):
    """An item in a list. `std` is the score's posterior standard deviation, after sampling."""

    item_id: str
    score: float
    title: str = ""
    std: float | None = None


class LikelyUser(NamedTuple):
    user_id: str
    score: float


class Recommender(Catalogue):
    """The part of `CDL` that ranks and explains."""

    def recommend(
        self,
        users: Id | Iterable[Id],
        k: int = 10,
        *,
        only: Items = None,
        exclude: Items = None,
        fallback: str | None = None,
        thompson: bool = False,
        seed: int | None = None,
    ) -> Any:
        """Each user's best unseen items: a list of `Recommendation`, or a list of such lists.

        A list is shorter than `k` if there are fewer candidates. Ties go to the earlier item.

        Args:
            users: One id, or many.
            k: The length of each list.
            only: Allow only these items.
            exclude: Deny these items.
            fallback: `"popular"` gives the most liked items to users who are unknown or have no
                likes, with their numbers of likes as scores. Otherwise an unknown user is an error.
            thompson: Rank by a random posterior draw for each user, to explore.
            seed: Makes `thompson` repeatable.
        """
        options = {"only": only, "exclude": exclude, "fallback": fallback, "thompson": thompson}
        lists = [found for _, found in self.recommend_each(users, k, **options, seed=seed)]
        return lists[0] if is_single(users) else lists

    def recommend_each(
        self,
        users: Id | Iterable[Id] | None = None,
        k: int = 10,
        *,
        only: Items = None,
        exclude: Items = None,
        fallback: Any = None,
        thompson: Any = False,
        seed: int | None = None,
    ) -> Iterator[tuple[str, list[Recommendation]]]:
        """`recommend` as a stream of `(user id, list)`, in bounded memory. By default, for all."""
        require_count("k", k)
        require_count("seed", seed or 0, minimum=0)
        require_choice("fallback", fallback, (None, "popular"))
        if thompson and not self.posterior.draws():
            raise CDLError("Thompson sampling needs a posterior. Train with --samples first.")
        data, allowed = self.data, self._allowed(only, exclude)
        ids = id_list(data.user_ids if users is None else users)
        advice = "For a new user, recommend from liked items, or ask for the popularity fallback."
        rows = data.user_ids.find(ids) if fallback else data.user_ids.rows(ids, advice)
        blank = (rows < 0) | (np.diff(data.likes.indptr)[rows] == 0)
        if blank.any() and not fallback:
            warnings.warn(
                f"{blank.sum():,} users have no likes, so every item scores 0 for them: "
                f"{examples(np.array(ids, object)[blank])}. Ask for the popularity fallback.",
                stacklevel=3,
            )
        rng = np.random.default_rng(seed) if thompson else None

        def stream() -> Iterator[tuple[str, list[Recommendation]]]:
            size = int(np.clip(_ENTRIES_AT_ONCE // k, 1, _USERS_AT_ONCE))
            for start in range(0, len(ids), size):
                part = slice(start, start + size)
                known = np.maximum(rows[part], 0)
                seen = data.seen[known]
                vectors = tf.gather(self.user_factors.value, known)
                spread = (
                    self.posterior.deviations("users", known) if self.posterior.draws() else None
                )
                lists = self._lists(vectors, spread, seen, k, allowed, rng)
                if fallback and len(cold := np.flatnonzero(blank[part])):
                    excluded = seen[cold] * (rows[part][cold] >= 0)[:, None]
                    for index, found in zip(cold, self._popular(excluded, k, allowed), strict=True):
                        lists[index] = found
                yield from zip(ids[part], lists, strict=True)

        return stream()

    def recommend_from_likes(
        self, liked: Id | Iterable[Id], k: int = 10, *, only: Items = None, exclude: Items = None
    ) -> list[Recommendation]:
        """Recommend to someone new who liked these items, by the exact ALS fold-in."""
        rows = np.unique(self.data.item_ids.rows(liked))
        if not len(rows):
            raise CDLError("Give at least one liked item.")
        return self._list_for(self._taste(rows), rows, k, self._allowed(only, exclude))

    def recommend_from_text(
        self, text: str, k: int = 10, *, only: Items = None, exclude: Items = None
    ) -> list[Recommendation]:
        """Recommend to someone new who liked just one item, with this text."""
        taste = self._taste_for(self._understood(text))
        return self._list_for(taste, [], k, self._allowed(only, exclude))

    def similar_items(
        self,
        item: Id | None = None,
        k: int = 10,
        *,
        text: str | None = None,
        only: Items = None,
        exclude: Items = None,
    ) -> list[Recommendation]:
        """The items nearest to a known item or to new text. Scores are cosines."""
        require_count("k", k)
        if (item is None) == (text is None):
            raise CDLError("Give either an item id or text=.")
        rows = self.data.item_ids.rows([] if item is None else [item])
        items = self.item_factors.value - self.latent.lift()  # being popular is no likeness
        query = tf.gather(items, rows) if text is None else self._understood(text)
        sides = (unit_length(query), unit_length(items))
        ranked = _ranked(*sides, k, self._one_row(rows), self._allowed(only, exclude))
        return self._named(*ranked)[0]

    def likely_users(self, item: Id, k: int = 10) -> list[LikelyUser]:
        """The users with the highest scores for an item, among those who have not seen it."""
        require_count("k", k)
        data, column = self.data, self.data.item_ids.rows([item])
        query = tf.gather(self.item_factors.value, column)
        users = tf.convert_to_tensor(self.user_factors.value)
        has_likes = np.diff(data.likes.indptr) > 0
        rows, scores = _ranked(query, users, k, data.seen[:, column].T.tocsr(), has_likes)
        found = zip(rows[0].tolist(), scores[0].tolist(), strict=True)
        return [LikelyUser(data.user_ids[row], score) for row, score in found if row != NOTHING]

    def explain(self, user: Id, item: Id, words: int = 5) -> explanation.Explanation:
        """Split a user's score for an item among their likes, and name the words behind it."""
        require_count("words", words)
        row, column = self.data.user_ids.rows([user])[0], self.data.item_ids.rows([item])[0]
        own = self.data.likes[[row]]
        items, vector = self.item_factors.numpy(), self.user_factors[row].numpy()
        shares = self._taste(own.indices, own.data).parts @ items[column]
        return explanation.explain(self.data, column, own.indices, shares, items @ vector, words)

    def topics(self, user: Id, count: int = 3, words: int = 10) -> list[list[str]]:
        """A user's main interests as lists of words, strongest first."""
        require_count("count", count)
        require_count("words", words)
        vector = self.user_factors[self.data.user_ids.rows([user])[0]].numpy()
        return explanation.topics(self.data, self.item_factors.numpy(), vector, count, words)

    def _understood(self, text: str) -> np.ndarray:
        content = in_terms_of(self.data.content, self._new_content(text))
        if self.reads != "vectors" and not content.bag.nnz:
            raise CDLError(f"The model knows none of the words in {examples([text])}. Try others.")
        return self._codes(content)

    def _allowed(self, only: Items, exclude: Items) -> np.ndarray | None:
        ids = self.data.item_ids
        allowed = None if only is None else ids.mask(only)
        if exclude is not None:
            allowed = ~ids.mask(exclude) & (True if allowed is None else allowed)
        return allowed

    def _one_row(self, columns: Any) -> sp.csr_array:
        parts = (np.ones(len(columns)), np.array(columns, np.int32), [0, len(columns)])
        return sp.csr_array(parts, shape=(1, len(self.data.item_ids)))

    def _list_for(self, taste: Taste, seen: Any, k: int, allowed: Any) -> list[Recommendation]:
        require_count("k", k)
        spread = tf.constant(taste.deviations[:, None]) if len(taste.deviations) else None
        vector = tf.constant(taste.vector[None])
        return self._lists(vector, spread, self._one_row(seen), k, allowed)[0]

    def _lists(
        self,
        users: tf.Tensor,
        spread: tf.Tensor | None,
        seen: sp.csr_array,
        k: int,
        allowed: np.ndarray | None,
        thompson: np.random.Generator | None = None,
    ) -> list[list[Recommendation]]:
        items = tf.convert_to_tensor(self.item_factors.value)
        if spread is None:
            return self._named(*_ranked(users, items, k, seen, allowed))
        if thompson is None:
            rows, scores = _ranked(users, items, k, seen, allowed)
        else:
            picks = thompson.integers(len(spread), size=len(users))
            shape = (len(users), min(k, len(items)))
            rows, scores = np.empty(shape, np.int32), np.empty(shape, np.float32)
            for draw in np.unique(picks):
                who = np.flatnonzero(picks == draw)
                drawn_users = tf.gather(users + spread[draw], who)
                drawn_items = items + tf.cast(self.posterior.items[draw], tf.float32)
                rows[who], scores[who] = _ranked(drawn_users, drawn_items, k, seen[who], allowed)
        return self._named(rows, scores, self.posterior.score_std(users, spread, items, rows))

    def _popular(self, seen: sp.csr_array, k: int, allowed: Any) -> list[list[Recommendation]]:
        counts = self.data.like_counts().astype(np.float32)
        everyone = tf.ones((seen.shape[0], 1))
        return self._named(*_ranked(everyone, tf.constant(counts[:, None]), k, seen, allowed))

    def _named(
        self, rows: np.ndarray, scores: np.ndarray, stds: np.ndarray | None = None
    ) -> list[list[Recommendation]]:
        real = rows != NOTHING
        found = rows[real].tolist()
        ids, titles = self.data.item_ids.take(found), self.data.content.titles
        spreads = [None] * len(found) if stds is None else stds[real].tolist()
        fields = zip(ids, scores[real].tolist(), [titles[r] for r in found], spreads, strict=True)
        flat = list(map(Recommendation._make, fields))
        ends = np.cumsum(real.sum(axis=1)).tolist()
        return [flat[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def _ranked(*arguments: Any) -> tuple[np.ndarray, np.ndarray]:
    _, rows, scores = zip(*rank_in_batches(*arguments), strict=True)
    return np.concatenate(rows), np.concatenate(scores)
