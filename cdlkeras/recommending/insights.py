"""What a trained model says of itself: explanations, measures and vectors."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history import cutting
from cdlkeras.data.history.passages import with_categories_as_text
from cdlkeras.data.ids import Id
from cdlkeras.data.items import in_terms_of
from cdlkeras.errors import CDLError, require_choice, require_count
from cdlkeras.evaluation.held_out import checked_cutoffs
from cdlkeras.recommending import changes, evaluation, replay_evaluation, vector_export
from cdlkeras.recommending.controls import Controls
from cdlkeras.recommending.pipeline import explanation, queries
from cdlkeras.recommending.pipeline.request import Request
from cdlkeras.recommending.shared_state import SharedState
from cdlkeras.system import PathLike


class Insights(SharedState):
    """The part of `Recommender` that explains and measures."""

    def explain(
        self, user: Id, item: Id, words: int = 5, **controls: Unpack[Controls]
    ) -> explanation.Explanation:
        """Split a user's score for an item among their likes, and name the words behind it.

        Args:
            user: A known user.
            item: A known item.
            words: The most words in each list of words.
            **controls: A list's `cart`, `boost` or `pin`, to give their reasons too.

        Returns:
            The `score`, its `reasons`, the item's telling `words`, and the `remainder`.

        Example:
            >>> why = model.explain("u1", "b1")
            >>> shares = sum(reason.share for reason in why.reasons)
            >>> round(shares + why.remainder - why.score, 6) == 0
            True
        """
        require_count("words", words)
        with self.reading() as state:
            user_rows = state.user_ids.rows([user])
            controls["include_seen"] = True  # which is how a liked item comes to have a score
            row = state.item_ids.rows([item])[0]
            request = Request(1, **controls)
            scores = queries.of_users(state, user_rows, request)
            return explanation.explain(state, scores, row, words, request)

    def topics(self, user: Id, count: int = 3, words: int = 10) -> list[list[str]]:
        """Describe a user's main interests in words.

        Args:
            user: A known user.
            count: The most interests.
            words: The most words for each.

        Returns:
            Lists of words, strongest first.

        Example:
            >>> len(model.topics("u1", count=1, words=3)[0])
            3
        """
        require_count("count", count)
        require_count("words", words)
        with self.reading() as state:
            user_vectors, _ = state.user_vectors(state.user_ids.rows([user]))
            return explanation.topics(state, user_vectors[0], count, words)

    def item_uncertainty(self) -> np.ndarray:
        """Measure how far each item's posterior draws lie from their mean, over its length.

        Returns:
            `[items]`, infinite for an item with no like and no word.

        Raises:
            CDLError: If the model was not fitted with `PosteriorSampling`.
        """
        with self.reading() as state:
            if not state.draws:
                raise CDLError("The model has no posterior. Fit it with PosteriorSampling first.")
            variances = state.item_draws.array.var(axis=1, ddof=1, dtype=np.float32)
            with np.errstate(divide="ignore"):
                return np.sqrt(variances.sum(axis=1)) / np.linalg.norm(
                    state.items.factors.array, axis=1
                )

    def evaluate(
        self,
        x: Dataset,
        k: int | Sequence[int] = (50, 300),
        *,
        only: Sequence[Id] | None = None,
        max_users: int | None = None,
        details: bool = False,
        replay: bool = False,
        next_order: bool = False,
        fallback: str | None = None,
        **controls: Unpack[Controls],
    ) -> dict[str, float]:
        """Measure the lists against held-out likes, with seen items left out.

        Args:
            x: The held-out likes. Users and items that the model does not know count as misses.
            k: One list length, or several.
            only: Rank only these items. Held-out likes of the others stay, and count as misses.
            max_users: Use a fixed random sample of this many users.
            details: Add baselines, coverage, the new items' share and the metrics by users'
                activity: see docs/recommending.md.
            replay: Let the likes come one visit at a time. A copy of the model is asked before
                each, and is then told of it. Two live baselines stand beside it.
            next_order: Score only each user's first held-out order, with `include_seen`.
            fallback: `"popular"` gives unknown users the list for new users, and scores that.
            **controls: As for `recommend`. The baselines keep to them too.

        Returns:
            recall@k, precision@k, ndcg@k, hit_rate@k, mrr@k and map@500, by name. With
            `include_seen`, the same under "repeats/" and "first purchases/" too.

        Example:
            >>> 0 < cdlkeras.Recommender.load(model_path).evaluate(valid, k=10)["recall@10"] <= 1
            True
        """
        require_choice("fallback", fallback, (None, "popular"))
        if next_order:
            checked_cutoffs(x, k, max_users)
            if replay or (x.times is None and x.order is None):
                raise CDLError("next_order needs held-out likes with times, and no replay.")
            x = cutting.next_orders(cutting.with_repeats(x))
            controls["include_seen"] = True
        elif isinstance(x, Dataset) and controls.get("include_seen"):
            x = cutting.with_repeats(x)
        if replay:
            with self.reading() as state:
                copy = type(self)(state.learned(), self._encoder)
            return replay_evaluation.evaluate(copy, x, k, max_users, {"only": only, **controls})
        request = Request(1, only, **controls)
        with self.reading() as state:
            return evaluation.evaluate(state, x, k, request, max_users, details, bool(fallback))

    def encode(self, texts: str | Sequence[str] | None = None, **content: Any) -> np.ndarray:
        """Run the encoder on new content.

        Args:
            texts: One text, or several. An item's is all its text columns, categories included.
            **content: As for `add_items`, in place of `texts` or beside them.

        Returns:
            `[items, factors]`, or `[factors]` for one text.

        Example:
            >>> model.encode(["a first text", "a second text"]).ndim
            2
        """
        form = self._state.catalogue.form
        given = changes.given_content(form, texts, content)
        if texts is None and "bag" not in content:
            given = with_categories_as_text(given, form)
        codes = self._encoder(in_terms_of(form, given))
        return codes[0] if isinstance(texts, str) else codes

    def export_vectors(self, folder: PathLike) -> str:
        """Write `users.parquet` and `items.parquet`, of ids and vectors, for a vector database.

        What is no product of two vectors goes into sparse columns.

        Args:
            folder: One that is new, or that holds an earlier export.

        Returns:
            A sentence that says how the columns make the score.
        """
        with self.reading() as state:
            return vector_export.export_vectors(state, folder)
