"""The lists that a trained model makes. Each method checks its arguments, and takes the lock."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Unpack, overload

import numpy as np
import pyarrow as pa

from cdlkeras.data.ids import Id, id_list, is_single
from cdlkeras.data.items import in_terms_of
from cdlkeras.errors import CDLError, examples, require_choice, require_count
from cdlkeras.recommending import changes, item_columns, scoring_users, text_search
from cdlkeras.recommending.batches import FOR_NEW_USERS, UserBatches
from cdlkeras.recommending.controls import Controls, Items, Unknown, UserControls
from cdlkeras.recommending.excluded_pairs import ExcludedPairs
from cdlkeras.recommending.given_vectors import checked_code
from cdlkeras.recommending.item_changes import is_understood
from cdlkeras.recommending.pipeline import lists, queries
from cdlkeras.recommending.pipeline.request import Request, rows_of
from cdlkeras.recommending.results import LikelyUser, Recommendation, SimilarUser
from cdlkeras.recommending.shared_state import SharedState

Recommendations = list[Recommendation]


class Questions(SharedState):
    """The part of `Recommender` that ranks and scores."""

    @overload
    def recommend(  # type: ignore[overload-overlap]
        self, users: Id, k: int = 10, **controls: Unpack[UserControls]
    ) -> Recommendations: ...

    @overload
    def recommend(
        self, users: Iterable[Id], k: int = 10, **controls: Unpack[UserControls]
    ) -> list[Recommendations]: ...

    def recommend(
        self,
        users: Id | Iterable[Id],
        k: int = 10,
        *,
        only: Items = None,
        exclude: Items = None,
        exclude_pairs: Any = None,
        fallback: str | None = None,
        thompson: bool = False,
        seed: int | None = None,
        **controls: Unpack[Controls],
    ) -> Recommendations | list[Recommendations]:
        """List each user's best unseen items.

        Args:
            users: One id, or many.
            k: The length of each list.
            only: Allow only these items.
            exclude: Deny these items.
            exclude_pairs: Deny each user their own items, such as those of last week's lists: a
                dict by user id, a file or a frame with a user and an item a row, or a list of
                those. Unknown ids are passed over.
            fallback: `"popular"` gives users who are unknown or have no likes the list for new
                users. With times it is learned. Otherwise it has the most liked items.
            thompson: Rank by a random posterior draw for each user, to explore.
            seed: Makes `thompson` repeatable.
            **controls: `offset` skips so many entries, for paging. `tags` allows and `exclude_tags`
                denies items with any of these tags, and `all_tags` asks for each of them.
                `include_seen` lists liked items again. `new_share`, from 0 to 1, is the share of
                slots for new items. `diversity`, from 0 to 1, holds back items like those above
                them. `unknown="ignore"` passes over unknown ids and tags instead of failing.
                `cart` favours what goes with those items, and leaves them out. The shop's rules
                are `pin={"b1": 2}`, `boost={"brand=A": 1.0}`, `at_most={"brand": 2}` and
                `ranges={"price": (10, 50)}`: see docs/shop.md.

        Returns:
            A list of `Recommendation` for one id, or a list of such lists for many. A list is
            shorter than `k` if there are fewer candidates. Ties go to the earlier item.

        Raises:
            CDLError: If a user, an item or a tag is unknown, or a control is out of range.

        Example:
            >>> first_page = model.recommend("u1", k=3)
            >>> second_page = model.recommend("u1", k=3, offset=3)
            >>> first_page[-1].score >= second_page[0].score
            True
        """
        request = Request(k, only, exclude, **controls)
        excluded = None if exclude_pairs is None else ExcludedPairs(exclude_pairs)
        by_user = []
        with self.reading() as state:
            ids = id_list(users)
            question = UserBatches(state, ids, request, fallback, thompson, seed, excluded)
            for batch in question.batches:
                by_user += question.rank(batch, self.find_best).named(state)
        return by_user[0] if is_single(users) else by_user

    def recommend_each(
        self,
        users: Id | Iterable[Id] | None = None,
        k: int = 10,
        *,
        only: Items = None,
        exclude: Items = None,
        exclude_pairs: Any = None,
        fallback: str | None = None,
        thompson: bool = False,
        seed: int | None = None,
        **controls: Unpack[Controls],
    ) -> Iterator[tuple[str, Recommendations]]:
        """Recommend for many users as a stream, in bounded memory.

        The arguments are checked at once. Changes may come between batches, since the caller sets
        the pace.

        Args:
            users: By default, all.
            k, only, exclude, exclude_pairs, fallback, thompson, seed, **controls: As for
                `recommend`.

        Returns:
            An iterator over each user's id and list.

        Example:
            >>> len(dict(model.recommend_each(k=3))) == len(model.data.user_ids)
            True
        """
        request = Request(k, only, exclude, **controls)
        excluded = None if exclude_pairs is None else ExcludedPairs(exclude_pairs)
        with self.reading() as state:
            question = UserBatches(state, users, request, fallback, thompson, seed, excluded)

        def entries() -> Iterator[tuple[str, Recommendations]]:
            for batch in question.batches:
                with self.reading():
                    by_user = question.rank(batch, self.find_best).named(state)
                yield from zip(batch, by_user, strict=True)

        return entries()

    def recommend_tables(
        self,
        users: Id | Iterable[Id] | None = None,
        k: int = 10,
        *,
        only: Items = None,
        exclude: Items = None,
        exclude_pairs: Any = None,
        fallback: str | None = None,
        thompson: bool = False,
        seed: int | None = None,
        reasons: bool = False,
        columns: Iterable[str] = (),
        **controls: Unpack[Controls],
    ) -> Iterator[pa.Table]:
        """Do as `recommend_each` does, in Arrow tables, which is many times faster.

        Args:
            users: By default, all.
            k, only, exclude, exclude_pairs, fallback, thompson, seed, **controls: As for
                `recommend`.
            reasons: Add the column "reason", with the `summary` that `explain` gives.
            columns: Add these columns of the item table, as text.

        Returns:
            An iterator over tables that have a row for each entry of each list.

        Example:
            >>> next(model.recommend_tables(k=3)).column_names
            ['user_id', 'rank', 'item_id', 'score', 'title']
        """
        request = Request(k, only, exclude, **controls)
        excluded = None if exclude_pairs is None else ExcludedPairs(exclude_pairs)
        with self.reading() as state:
            question = UserBatches(state, users, request, fallback, thompson, seed, excluded)
            names = item_columns.columns_named(state, id_list(columns))

        def table_of(batch: list[str]) -> pa.Table:
            with self.reading():
                ranked = question.rank(batch, self.find_best)
                summaries = question.summaries(batch, ranked) if reasons else None
                return ranked.table(state, batch, request.controls["offset"], summaries, names)

        return map(table_of, question.batches)

    def recommend_from_likes(
        self,
        liked: Id | Iterable[Id],
        k: int = 10,
        *,
        only: Items = None,
        exclude: Items = None,
        fallback: str | None = None,
        prior: Any = None,
        **controls: Unpack[Controls],
    ) -> Recommendations:
        """Recommend to someone new, who is not remembered.

        Args:
            liked: The items that they have just liked, oldest first.
            fallback: With `"popular"`, unknown items are passed over, and no likes at all give the
                list for new users.
            prior: Their code from an encoder of users, `[factors]`: see docs/parts.md. Their likes
                move them from there, and they need not have any.
            k, only, exclude, **controls: As for `recommend`.

        Returns:
            A list of `Recommendation`.

        Raises:
            CDLError: Without a fallback, if an item is unknown, or there is nothing to go by.

        Example:
            >>> len(model.recommend_from_likes(["b1", "b2"], k=3))
            3
        """
        request = Request(k, only, exclude, **controls)
        require_choice("fallback", fallback, (None, "popular"))
        unknown = "ignore" if fallback else request.controls["unknown"]
        with self.reading() as state:
            rows = rows_of(state.item_ids, liked, unknown)
            code = None if prior is None else checked_code(prior, state.items.width)
            if not (len(rows) or fallback) and code is None:
                raise CDLError("Give at least one liked item, or ask for the popularity fallback.")
            rows = rows[rows >= 0]
            if len(rows) or (code is not None and (code.any() or not fallback)):
                scores = queries.of_visitor(state, rows, request, code)
                ranked = lists.for_query(state, scores, request, self.find_best)
            else:
                stranger = np.array([-1])
                ranked = lists.for_users(state, stranger, request, bool(fallback))
            return ranked.named(state)[0]

    def recommend_from_text(
        self,
        text: str,
        k: int = 10,
        *,
        user: Id | None = None,
        only: Items = None,
        exclude: Items = None,
        **controls: Unpack[Controls],
    ) -> Recommendations:
        """Search: list the item with this id or title, those with its words, and related ones.

        Args:
            text: The query.
            user: Whose taste orders equally good matches. Otherwise popularity does.
            k, only, exclude, **controls: As for `recommend`.

        Returns:
            A list of `Recommendation`.

        Raises:
            CDLError: If no item has any of the words, and the model knows none of them.

        Example:
            >>> model.recommend_from_text("b1", k=1)[0].item_id
            'b1'
        """
        request = Request(k, only, exclude, **controls)
        if not isinstance(text, str):
            raise CDLError(f"A query is text; got {text!r}.")
        users = [] if user is None else [user]
        with self.reading() as state:
            rows = rows_of(state.user_ids, users, request.controls["unknown"])
            rows = rows[~state.are_strangers(rows)]
            scores = queries.of_users(state, rows) if len(rows) else None
            ranked = text_search.search(state, text, self._encode_query, scores, request)
            return ranked.named(state)[0]

    def similar_items(
        self,
        item: Id | None = None,
        k: int = 10,
        *,
        text: str | None = None,
        user: Id | None = None,
        only: Items = None,
        exclude: Items = None,
        **controls: Unpack[Controls],
    ) -> Recommendations:
        """List the items nearest to a known item, or to new text.

        Args:
            item: A known item, which is left out of the list.
            text: Given in place of `item`.
            user: Leave out what this user has liked or disliked, as their own lists do.
            k, only, exclude, **controls: As for `recommend`.

        Returns:
            A list of `Recommendation`, whose scores are cosines.

        Raises:
            CDLError: If the model knows nothing of the item, or none of the words.

        Example:
            >>> len(model.similar_items("b1", k=3))
            3
        """
        request = Request(k, only, exclude, **controls)
        if (item is None) == (text is None):
            raise CDLError("Give either an item id or text=.")
        code = None if text is None else self._encode_query(text)
        items = [] if item is None else [item]
        with self.reading() as state:
            unknown = request.controls["unknown"]
            rows = rows_of(state.item_ids, items, unknown).tolist()
            if rows == [-1]:
                return []
            query = self._required_vector(rows[0]) if code is None else code
            users = rows_of(state.user_ids, [] if user is None else [user], unknown)
            seen = state.history_of(users[users >= 0]).pairs
            rows += seen.indices[(seen.data == 0) | (not request.controls["include_seen"])].tolist()
            return lists.nearest(state, query, rows, request).named(state)[0]

    def goes_with(
        self,
        items: Id | Iterable[Id],
        k: int = 10,
        *,
        only: Items = None,
        exclude: Items = None,
        **controls: Unpack[Controls],
    ) -> Recommendations:
        """List what completes a cart for anyone. For alternatives, use `similar_items`.

        Args:
            items: The cart, which is left out of the list.
            k, only, exclude, **controls: As for `recommend`.

        Returns:
            A list of `Recommendation`, of items that were ordered together with these.

        Raises:
            CDLError: If an item is unknown, or the model has seen no order of two items.
        """
        in_cart = controls.pop("cart", None)
        controls["cart"] = id_list(items) + ([] if in_cart is None else id_list(in_cart))
        request = Request(k, only, exclude, **controls)
        with self.reading() as state:
            if not state.has_orders:
                raise CDLError(
                    "The model has seen no order with two items. Train it, or retrain it, on likes "
                    "in which the items of an order share a time, or an id (--order-column)."
                )
            return lists.beside_cart(state, request).named(state)[0]

    def similar_users(self, user: Id, k: int = 10) -> list[SimilarUser]:
        """List the users whose taste is nearest to one user's.

        Args:
            user: A known user. One without likes is like nobody.
            k: How many users.

        Returns:
            Pairs of `user_id` and `score`, which is a cosine, best first.

        Example:
            >>> len(model.similar_users("u1", k=3))
            3
        """
        require_count("k", k)
        with self.reading() as state:
            rows = state.user_ids.rows([user])
            return (
                []
                if state.are_strangers(rows)[0]
                else scoring_users.similar_users(state, rows[0], k)
            )

    def likely_users(self, item: Id, k: int = 10) -> list[LikelyUser]:
        """List the users with the highest scores for an item, among those who have not seen it.

        Args:
            item: A known item.
            k: How many users.

        Returns:
            Pairs of `user_id` and `score`, best first.

        Example:
            >>> len(model.likely_users("b1", k=3))
            3
        """
        require_count("k", k)
        with self.reading() as state:
            row = state.item_ids.rows([item])[0]
            self._required_vector(row)
            return scoring_users.likely_users(state, row, k)

    def rerank(
        self,
        candidates: Mapping[Any, Iterable[Id]],
        k: int | None = None,
        **controls: Unpack[Controls],
    ) -> dict[str, Recommendations]:
        """Order each user's own candidates. As ever, seen items are left out.

        Args:
            candidates: Item ids by user id.
            k: The most entries in a list. By default, all.
            **controls: As for `recommend`.

        Returns:
            A list of `Recommendation` by user id.

        Example:
            >>> len(model.rerank({"u1": ["b1", "b2"]}, include_seen=True)["u1"])
            2
        """
        request = Request(1 if k is None else k, **controls)
        users = id_list(candidates)
        by_user: dict[str, Recommendations] = {user: [] for user in users}
        with self.reading() as state:
            request.allowed(state)  # so that an unknown tag shows, whoever the users are
            rows = rows_of(state.user_ids, users, request.controls["unknown"], FOR_NEW_USERS)
            for user, row, items in zip(users, rows, candidates.values(), strict=True):
                item_rows = np.unique(request.item_rows(state, id_list(items)))
                if row < 0 or not len(item_rows):
                    continue
                ranked = lists.among(
                    state, row, item_rows, request.with_length(k or len(item_rows))
                )
                by_user[user] = ranked.named(state)[0]
        return by_user

    @overload
    def score(self, users: Id, items: Id, *, unknown: Unknown = "error") -> float: ...  # type: ignore[overload-overlap]

    @overload
    def score(self, users: Items, items: Items, *, unknown: Unknown = "error") -> np.ndarray: ...

    def score(self, users: Any, items: Any, *, unknown: Unknown = "error") -> float | np.ndarray:
        """Score pairs of a user and an item, whether seen or not.

        Args:
            users: One id for each pair, or one id for all of them.
            items: The same.
            unknown: `"ignore"` gives NaN for an unknown id instead of failing.

        Returns:
            A number for two single ids, and otherwise an array.

        Example:
            >>> model.score("u1", ["b1", "b2"]).shape
            (2,)
        """
        with self.reading() as state:
            user_rows = rows_of(state.user_ids, users, unknown, FOR_NEW_USERS)
            item_rows = rows_of(state.item_ids, items, unknown)
            if len(user_rows) != len(item_rows) and not (is_single(users) or is_single(items)):
                raise CDLError(
                    f"There are {len(user_rows):,} users and {len(item_rows):,} items. Give one of "
                    "each for every pair."
                )
            scores = scoring_users.scores_of(state, *np.broadcast_arrays(user_rows, item_rows))
        return float(scores[0]) if is_single(users) and is_single(items) else scores

    def _required_vector(self, row: int) -> np.ndarray:
        """Return an item's vector, or raise an error if the model has nothing to go by."""
        vector = self._state.items.likeness(row)
        if not vector.any():
            raise CDLError(
                f"Item {examples([self._state.item_ids[row]])} has no likes and no word that the "
                "model knows, so nothing can be said of it. Give it more text."
            )
        return vector

    def _encode_query(self, text: str) -> np.ndarray:
        """Return a query's code, or raise an error if the model knows none of its words."""
        form = self._state.catalogue.form
        if form.text_model:
            form = replace(form, text_model=form.text_model.for_queries())
        content = in_terms_of(form, changes.given_content(form, text, {}))
        reads_text = self._state.reads != "vectors" or content.text_model
        if reads_text and not is_understood(self._state, content).all():
            raise CDLError(f"The model knows none of the words in {examples([text])}. Try others.")
        return self._encoder(content)[0]
