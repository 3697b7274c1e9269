"""The questions that a trained model answers. Each checks its arguments, and takes the lock."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack, overload

import numpy as np
import pyarrow as pa

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.ids import Id, id_list, is_single
from cdlkeras.data.items import in_terms_of
from cdlkeras.errors import CDLError, examples, require_choice, require_count
from cdlkeras.recommending import (
    changes,
    evaluation,
    explanation,
    lists,
    replay_evaluation,
    text_search,
    vectors,
)
from cdlkeras.recommending.controls import (
    Controls,
    Items,
    Request,
    Unknown,
    UserControls,
    rows_of,
    thompson_draws,
)
from cdlkeras.recommending.lists import LikelyUser, Lists, Recommendation
from cdlkeras.recommending.shared_state import SharedState
from cdlkeras.recommending.state import State
from cdlkeras.recommending.tastes import Tastes
from cdlkeras.system import PathLike

_USERS_AT_ONCE = 2048
_ENTRIES_AT_ONCE = 1 << 20
FOR_NEW_USERS = "For a new user, recommend from liked items, or ask for the popularity fallback."
Texts = str | Sequence[str] | None
Found = list[Recommendation]


class Questions(SharedState):
    # Lists

    @overload
    def recommend(self, users: Id, k: int = 10, **how: Unpack[UserControls]) -> Found: ...  # type: ignore[overload-overlap]

    @overload
    def recommend(
        self, users: Iterable[Id], k: int = 10, **how: Unpack[UserControls]
    ) -> list[Found]: ...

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
        **controls: Unpack[Controls],
    ) -> Found | list[Found]:
        """Each user's best unseen items: a list of `Recommendation`, or a list of such lists.

        A list is shorter than `k` if there are fewer candidates. Ties go to the earlier item.

        Args:
            users: One id, or many.
            k: The length of each list.
            only: Allow only these items.
            exclude: Deny these items.
            fallback: `"popular"` gives the most liked items (lately, with times) to users who are
                unknown or have no likes, with their numbers of likes as scores.
            thompson: Rank by a random posterior draw for each user, to explore.
            seed: Makes `thompson` repeatable.
            **controls: `offset` skips so many entries, for paging. `tags` allows and `exclude_tags`
                denies items with any of these tags, and `all_tags` asks for each of them.
                `include_seen` lists liked items again. `new_share`, from 0 to 1, is the share of
                slots for new items. `diversity`, from 0 to 1, holds back items like those above
                them. `unknown="ignore"` passes over unknown ids and tags instead of failing.
        """
        request = Request(k, only, exclude, **controls)
        with self.reading() as state:
            parts, rank = self._plan(state, id_list(users), request, fallback, thompson, seed)
            found = [own for part in parts for own in rank(part).named(state)]
        return found[0] if is_single(users) else found

    def recommend_each(
        self,
        users: Id | Iterable[Id] | None = None,
        k: int = 10,
        *,
        only: Items = None,
        exclude: Items = None,
        fallback: str | None = None,
        thompson: bool = False,
        seed: int | None = None,
        **controls: Unpack[Controls],
    ) -> Iterator[tuple[str, Found]]:
        """`recommend` as a stream of `(user id, list)`, in bounded memory. By default, for all."""
        request = Request(k, only, exclude, **controls)
        batches = self._stream(
            lambda found, part: list(zip(part, found.named(self._state), strict=True)),
            (users, request, fallback, thompson, seed),
        )
        return (entry for batch in batches for entry in batch)

    def recommend_tables(
        self,
        users: Id | Iterable[Id] | None = None,
        k: int = 10,
        *,
        only: Items = None,
        exclude: Items = None,
        fallback: str | None = None,
        thompson: bool = False,
        seed: int | None = None,
        **controls: Unpack[Controls],
    ) -> Iterator[pa.Table]:
        """`recommend_each` as Arrow tables with a row an entry, which is many times faster."""
        request = Request(k, only, exclude, **controls)
        question = (users, request, fallback, thompson, seed)
        return self._stream(
            lambda found, part: found.table(self._state, part, request.offset), question
        )

    def _stream(self, shape: Callable[[Lists, list[str]], Any], question: Any) -> Iterator[Any]:
        """Checks at once. Changes may come between batches, since the caller sets the pace."""
        with self.reading() as state:
            parts, rank = self._plan(state, *question)

        def batch(part: list[str]) -> Any:
            with self.reading():
                return shape(rank(part), part)

        return map(batch, parts)

    def _plan(
        self,
        state: State,
        users: Id | Iterable[Id] | None,
        request: Request,
        fallback: str | None,
        thompson: bool,
        seed: int | None,
    ) -> tuple[list[list[str]], Callable[[list[str]], Lists]]:
        """The users in batches, and a function that ranks for a batch."""
        draws = thompson_draws(state, thompson, seed)
        require_choice("fallback", fallback, (None, "popular"))
        request.allowed(state)
        ids = id_list(state.user_ids if users is None else users)
        if not fallback:
            rows = rows_of(state.user_ids, ids, request.unknown, FOR_NEW_USERS)
            rows = rows[rows >= 0]
            if len(blank := rows[state.users.without_likes(rows)]):
                warnings.warn(
                    f"{len(blank):,} users have no likes, so their lists are not their own: "
                    f"{examples(state.user_ids.take(blank))}. Ask for the popularity fallback.",
                    stacklevel=3,
                )
        how = (bool(fallback), self.search, draws)
        size = int(np.clip(_ENTRIES_AT_ONCE // (request.k + request.offset), 1, _USERS_AT_ONCE))
        parts = [ids[start : start + size] for start in range(0, max(len(ids), 1), size)]
        return parts, lambda part: lists.for_users(state, state.user_ids.find(part), request, *how)

    def recommend_from_likes(
        self,
        liked: Id | Iterable[Id],
        k: int = 10,
        *,
        only: Items = None,
        exclude: Items = None,
        fallback: str | None = None,
        **controls: Unpack[Controls],
    ) -> Found:
        """Recommend to someone new who has just liked these items, oldest first.

        With `fallback="popular"`, unknown items are passed over, and none at all gives that list.
        """
        request = Request(k, only, exclude, **controls)
        require_choice("fallback", fallback, (None, "popular"))
        with self.reading() as state:
            rows = rows_of(state.item_ids, liked, "ignore" if fallback else request.unknown)
            if not (len(rows) or fallback):
                raise CDLError("Give at least one liked item, or ask for the popularity fallback.")
            if not len(rows := rows[rows >= 0]):
                found = lists.for_users(
                    state, np.array([-1]), request, bool(fallback), self.search, None
                )
            else:
                tastes = Tastes.from_likes(state, rows)
                found = lists.for_tastes(
                    state, tastes, request, request.allowed(state), self.search
                )
            return found.named(state)[0]

    def recommend_from_text(
        self,
        text: str,
        k: int = 10,
        *,
        user: Id | None = None,
        only: Items = None,
        exclude: Items = None,
        **controls: Unpack[Controls],
    ) -> Found:
        """Search: the item with this id or title, those with its words, and then related ones.

        Popularity orders equally good matches, or else the taste of a known `user`.
        """
        request = Request(k, only, exclude, **controls)
        if not isinstance(text, str):
            raise CDLError(f"A query is text; got {text!r}.")
        with self.reading() as state:
            rows = rows_of(state.user_ids, [] if user is None else [user], request.unknown)
            rows = rows[~state.users.without_likes(rows)]
            tastes = Tastes.known(state, rows) if len(rows) else None
            found = text_search.search(state, text, lambda: self._understood(text), tastes, request)
            return found.named(state)[0]

    def similar_items(
        self,
        item: Id | None = None,
        k: int = 10,
        *,
        text: str | None = None,
        only: Items = None,
        exclude: Items = None,
        **controls: Unpack[Controls],
    ) -> Found:
        """The items nearest to a known item or to new text. Scores are cosines."""
        request = Request(k, only, exclude, **controls)
        if (item is None) == (text is None):
            raise CDLError("Give either an item id or text=.")
        code = None if text is None else self._understood(text)
        with self.reading() as state:
            rows = rows_of(state.item_ids, [] if item is None else [item], request.unknown).tolist()
            if rows == [-1]:
                return []
            query = self._placed(rows[0]) if code is None else code
            return lists.nearest(state, query, rows, request).named(state)[0]

    def likely_users(self, item: Id, k: int = 10) -> list[LikelyUser]:
        """The users with the highest scores for an item, among those who have not seen it."""
        require_count("k", k)
        with self.reading() as state:
            self._placed(row := state.item_ids.rows([item])[0])
            return lists.likely_users(state, row, k)

    def _placed(self, row: int) -> np.ndarray:
        if not (vector := self._state.likeness(row)).any():
            raise CDLError(
                f"Item {examples([self._state.item_ids[row]])} has no likes and no word that the "
                "model knows, so nothing can be said of it. Give it more text."
            )
        return vector

    def rerank(
        self,
        candidates: Mapping[Any, Iterable[Id]],
        k: int | None = None,
        **controls: Unpack[Controls],
    ) -> dict[str, Found]:
        """Order each user's own candidates, given by user id. As ever, seen items are left out."""
        request = Request(1 if k is None else k, **controls)
        with self.reading() as state:
            users, allowed = id_list(candidates), request.allowed(state)
            rows = rows_of(state.user_ids, users, request.unknown, FOR_NEW_USERS)
            found: dict[str, Found] = {user: [] for user in users}
            for user, row, items in zip(users, rows, candidates.values(), strict=True):
                columns = np.unique(request.item_rows(state, id_list(items)))
                if row >= 0 and len(columns):
                    own = replace(request, k=k or len(columns))
                    tastes = Tastes.known(state, row[None])
                    found[user] = lists.among(state, tastes, columns, own, allowed).named(state)[0]
            return found

    @overload
    def score(self, users: Id, items: Id, *, unknown: Unknown = "error") -> float: ...  # type: ignore[overload-overlap]

    @overload
    def score(self, users: Items, items: Items, *, unknown: Unknown = "error") -> np.ndarray: ...

    def score(self, users: Any, items: Any, *, unknown: Unknown = "error") -> float | np.ndarray:
        """One score a pair, seen or not. One id goes with each of many. An ignored id gives NaN."""
        with self.reading() as state:
            rows = rows_of(state.user_ids, users, unknown, FOR_NEW_USERS)
            columns = rows_of(state.item_ids, items, unknown)
            if len(rows) != len(columns) and not (is_single(users) or is_single(items)):
                raise CDLError(
                    f"There are {len(rows):,} users and {len(columns):,} items. Give one of each "
                    "for every pair."
                )
            scores = lists.scores_of(state, *np.broadcast_arrays(rows, columns))
        return float(scores[0]) if is_single(users) and is_single(items) else scores

    # Explanations and measures

    def explain(self, user: Id, item: Id, words: int = 5) -> explanation.Explanation:
        """Split a user's score for an item among their likes, and name the words behind it."""
        require_count("words", words)
        with self.reading() as state:
            row, column = state.user_ids.rows([user])[0], state.item_ids.rows([item])[0]
            return explanation.explain(state, Tastes.known(state, row[None]), column, words)

    def topics(self, user: Id, count: int = 3, words: int = 10) -> list[list[str]]:
        """A user's main interests as lists of words, strongest first."""
        require_count("count", count)
        require_count("words", words)
        with self.reading() as state:
            user_vector = state.user_vectors(state.user_ids.rows([user]))[0][0]
            return explanation.topics(state, user_vector, count, words)

    def item_uncertainty(self) -> np.ndarray:
        """Each item's posterior spread: how far its draws lie from their mean, over its length."""
        with self.reading() as state:
            if not state.draws:
                raise CDLError("The model has no posterior. Fit it with PosteriorSampling first.")
            variances = state.item_draws.array.var(axis=1, ddof=1, dtype=np.float32)
            with np.errstate(divide="ignore"):  # infinite for an item with no like and no word
                return np.sqrt(variances.sum(axis=1)) / np.linalg.norm(state.items.array, axis=1)

    def evaluate(
        self,
        x: Dataset,
        k: int | Sequence[int] = (50, 300),
        *,
        only: Sequence[Id] | None = None,
        max_users: int | None = None,
        details: bool = False,
        replay: bool = False,
        **controls: Unpack[Controls],
    ) -> dict[str, float]:
        """recall@k, precision@k, ndcg@k and map@500 on held-out likes, seen items left out.

        Users and items that the model does not know count as misses. `only` limits the candidates,
        and `max_users` the users, to a fixed random sample. `details` adds baselines, coverage,
        the new items' share and the metrics by users' activity: see docs/recommending.md.

        With `replay`, the likes come one visit at a time: a copy of the model is asked before each,
        and is then told of it. Two live baselines stand beside it.
        """
        if replay:
            with self.reading() as state:
                copy = type(self)(state.learned(), self._encoder)
            return replay_evaluation.evaluate(copy, x, k, max_users, {"only": only, **controls})
        with self.reading() as state:
            return evaluation.evaluate(
                state, x, k, Request(1, only, **controls), max_users, details
            )

    def encode(self, texts: Texts = None, **content: Any) -> np.ndarray:
        """The encoder's output, `[items, factors]`; `[factors]` for one text.

        In place of `texts`, or beside them, give `bag`, `tags` or `vectors` as for
        `Dataset.from_matrices`.
        """
        codes = self._encoder(
            in_terms_of(self._state.catalogue.form, changes.given_content(texts, content))
        )
        return codes[0] if isinstance(texts, str) else codes

    def _understood(self, text: str) -> np.ndarray:
        form, reads = self._state.catalogue.form, self._state.reads
        form = replace(form, text_model=form.text_model and form.text_model.for_queries())
        content = in_terms_of(form, changes.given_content(text, {}))
        if (reads != "vectors" or content.text_model) and not content.has_any().all():
            raise CDLError(f"The model knows none of the words in {examples([text])}. Try others.")
        return self._encoder(content)[0]

    def export_vectors(self, folder: PathLike) -> str:
        """Write `users.parquet` and `items.parquet`, of ids and vectors, for a vector database.

        A model with neighbours adds sparse columns. Returns how the columns make the score.
        """
        with self.reading() as state:
            return vectors.export_vectors(state, folder)
