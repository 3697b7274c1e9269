"""The questions that a trained model answers, and the changes that it takes without training."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self, Unpack, overload

import numpy as np
import pyarrow as pa

from cdlkeras.data.content import Content
from cdlkeras.data.dataset import Dataset, with_text_model_at
from cdlkeras.data.ids import Id, id_list, is_single
from cdlkeras.data.items import in_terms_of
from cdlkeras.errors import CDLError, examples, require_choice, require_count, require_share
from cdlkeras.evaluation.ranking import top_k
from cdlkeras.recommending import assessment, changes, explanation, lists, vectors
from cdlkeras.recommending.changes import Events
from cdlkeras.recommending.controls import Controls, Items, Request, Unknown, rows_of
from cdlkeras.recommending.encoding import SavedEncoder
from cdlkeras.recommending.index import Index
from cdlkeras.recommending.lists import LikelyUser, Lists, Recommendation, Tastes
from cdlkeras.recommending.lock import SharedLock
from cdlkeras.recommending.state import State
from cdlkeras.storage import archive
from cdlkeras.storage.files import locked
from cdlkeras.storage.layout import Learned
from cdlkeras.system import PathLike

_USERS_AT_ONCE = 2048
_ENTRIES_AT_ONCE = 1 << 20
_FOR_NEW_USERS = "For a new user, recommend from liked items, or ask for the popularity fallback."
Texts = str | Sequence[str] | None
Found = list[Recommendation]


class Recommender:
    """Answers from a saved model with NumPy and SciPy. Open one with `Recommender.load`.

    Threads may share it: a change is all or nothing, and no answer sees a part of one.

    Example:
        >>> answers = Recommender.load(model_path)
        >>> answers.update_user("visitor", ["b1", "b2"])
        >>> len(answers.recommend("visitor", k=3))
        3
    """

    def __init__(
        self,
        learned: Learned,
        encoder: Callable[[Content], np.ndarray],
        network: archive.Network | None = None,
    ) -> None:
        self._state, self._lock = State(learned), SharedLock()
        self._encoder, self._network = encoder, network
        self._search: lists.Search = top_k
        self._copy: tuple[int, Learned] | None = None

    @classmethod
    def load(
        cls,
        path: PathLike,
        custom_objects: dict[str, Any] | None = None,
        *,
        text_model: PathLike | None = None,
    ) -> Self:
        """Open a `.keras` file.

        Args:
            path: The file.
            custom_objects: An encoder class of your own, which only new text needs.
            text_model: A folder that holds the model's text model, in place of the hub.
        """
        learned, network = archive.read(path)
        learned = replace(learned, data=with_text_model_at(learned.data, text_model))
        return cls(learned, SavedEncoder(network, custom_objects), network)

    @classmethod
    @contextmanager
    def editing(cls, path: PathLike, **how: Any) -> Iterator[Self]:
        """`load`, and save if the block succeeds. Other processes that edit the file wait."""
        with locked(path):
            yield (answers := cls.load(path, **how))
            answers.save(path)

    def save(self, filepath: PathLike, overwrite: bool = True) -> None:
        """Write the whole model, changes included. An existing file is replaced in one step."""
        archive.require_model_path(filepath, overwrite)
        assert self._network is not None
        self._network.write(filepath, self.snapshot()[1])

    @contextmanager
    def reading(self) -> Iterator[State]:
        """Internal: the state, which no change touches within the block."""
        with self._lock.reading():
            yield self._state

    def snapshot(self) -> tuple[int, Learned]:
        """Internal: how many changes there have been, and a copy of their result."""
        with self.reading() as state:
            if self._copy is None or self._copy[0] != state.version:
                self._copy = state.version, state.learned()
            return self._copy

    @property
    def data(self) -> Dataset:
        """A copy of every user, item and like that the model knows."""
        return self.snapshot()[1].data

    def build_index(self, recall: float = 0.97) -> float:
        """Make `recommend` and its kin approximate, and fast on a large catalogue. Needs faiss.

        The index looks as far as it must to find this share of some users' exact top 10, and
        returns the share that it found. It follows changes, and is not saved.
        """
        require_share("recall", recall)
        with self.reading() as state:
            self._search = index = Index(state, recall)
        return index.recall

    # Lists

    @overload
    def recommend(  # type: ignore[overload-overlap]
        self,
        users: Id,
        k: int = 10,
        *,
        only: Items = None,
        exclude: Items = None,
        fallback: str | None = None,
        thompson: bool = False,
        seed: int | None = None,
        **controls: Unpack[Controls],
    ) -> Found: ...

    @overload
    def recommend(
        self,
        users: Iterable[Id],
        k: int = 10,
        *,
        only: Items = None,
        exclude: Items = None,
        fallback: str | None = None,
        thompson: bool = False,
        seed: int | None = None,
        **controls: Unpack[Controls],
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
            **controls: `tags` allows and `exclude_tags` denies items with any of these tags.
                `include_seen` lists liked items again. `new_share`, from 0 to 1, is the share of
                slots for new items. `diversity`, from 0 to 1, holds back items like those above
                them. `unknown="ignore"` passes over unknown ids and tags instead of failing.
        """
        request = Request(k, only, exclude, **controls)
        with self.reading() as state:
            parts, rank = self._plan(state, users, request, fallback, thompson, seed)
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
        question = (users, Request(k, only, exclude, **controls), fallback, thompson, seed)
        return self._stream(lambda found, part: found.table(self._state, part), question)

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
        require_count("seed", seed or 0, minimum=0)
        require_choice("fallback", fallback, (None, "popular"))
        if thompson and not state.draws:
            raise CDLError("Thompson sampling needs a posterior. Train with --samples first.")
        request.allowed(state)
        ids = id_list(state.user_ids if users is None else users)
        if not fallback:
            rows = rows_of(state.user_ids, ids, request.unknown, _FOR_NEW_USERS)
            rows = rows[rows >= 0]
            if len(blank := rows[~state.users.array[rows].any(axis=1)]):
                warnings.warn(
                    f"{len(blank):,} users have no likes, so their lists are not their own: "
                    f"{examples(state.user_ids.take(blank))}. Ask for the popularity fallback.",
                    stacklevel=3,
                )
        how = (bool(fallback), self._search, np.random.default_rng(seed) if thompson else None)
        size = int(np.clip(_ENTRIES_AT_ONCE // request.k, 1, _USERS_AT_ONCE))
        parts = [ids[start : start + size] for start in range(0, max(len(ids), 1), size)]
        return parts, lambda part: lists.for_users(state, state.user_ids.find(part), request, *how)

    def recommend_from_likes(
        self,
        liked: Id | Iterable[Id],
        k: int = 10,
        *,
        only: Items = None,
        exclude: Items = None,
        **controls: Unpack[Controls],
    ) -> Found:
        """Recommend to someone new who liked these items, by the exact ALS fold-in."""
        request = Request(k, only, exclude, **controls)
        with self.reading() as state:
            if not len(rows := np.unique(rows_of(state.item_ids, liked, request.unknown))):
                raise CDLError("Give at least one liked item.")
            rows = rows[rows >= 0]
            return self._list_for(Tastes.from_likes(state, rows), request) if len(rows) else []

    def recommend_from_text(
        self,
        text: str,
        k: int = 10,
        *,
        only: Items = None,
        exclude: Items = None,
        **controls: Unpack[Controls],
    ) -> Found:
        """Recommend to someone new who liked just one item, with this text."""
        request, code = Request(k, only, exclude, **controls), self._understood(text)
        with self.reading() as state:
            return self._list_for(Tastes.from_code(state, code), request)

    def _list_for(self, tastes: Tastes, request: Request) -> Found:
        state = self._state
        found = lists.for_tastes(state, tastes, request, request.allowed(state), self._search)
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
                "model knows, so nothing can be said of it. Give it more text with update_items."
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
            rows = rows_of(state.user_ids, users, request.unknown, _FOR_NEW_USERS)
            found: dict[str, Found] = {user: [] for user in users}
            for user, row, items in zip(users, rows, candidates.values(), strict=True):
                columns = np.unique(request.item_rows(state, id_list(items)))
                if row >= 0 and len(columns):
                    own, tastes = (
                        replace(request, k=k or len(columns)),
                        Tastes.known(state, row[None]),
                    )
                    found[user] = lists.among(state, tastes, columns, own, allowed).named(state)[0]
            return found

    @overload
    def score(self, users: Id, items: Id, *, unknown: Unknown = "error") -> float: ...  # type: ignore[overload-overlap]

    @overload
    def score(self, users: Items, items: Items, *, unknown: Unknown = "error") -> np.ndarray: ...

    def score(self, users: Any, items: Any, *, unknown: Unknown = "error") -> float | np.ndarray:
        """One score a pair, seen or not. One id goes with each of many. An ignored id gives NaN."""
        with self.reading() as state:
            rows = rows_of(state.user_ids, users, unknown, _FOR_NEW_USERS)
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
            user_vector = state.users.array[state.user_ids.rows([user])[0]]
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
        **controls: Unpack[Controls],
    ) -> dict[str, float]:
        """recall@k, precision@k, ndcg@k and map@500 on held-out likes, seen items left out.

        Users and items that the model does not know count as misses. `only` limits the candidates,
        and `max_users` the users, to a fixed random sample. `details` adds baselines, coverage,
        the new items' share and the metrics by users' activity: see docs/recommending.md.
        """
        with self.reading() as state:
            return assessment.assess(state, x, k, Request(1, only, **controls), max_users, details)

    def encode(self, texts: Texts = None, **content: Any) -> np.ndarray:
        """The encoder's output, `[items, factors]`; `[factors]` for one text.

        In place of `texts`, or beside them, give `bag`, `tags` or `vectors` as for
        `Dataset.from_matrices`.
        """
        codes = self._encoder(self._restated(changes.given_content(texts, content)))
        return codes[0] if isinstance(texts, str) else codes

    def _restated(self, content: Content) -> Content:
        return in_terms_of(self._state.shelf.form, content)

    def _understood(self, text: str) -> np.ndarray:
        content, reads = self._restated(changes.given_content(text, {})), self._state.reads
        if (reads != "vectors" or content.text_model) and not content.has_any().all():
            raise CDLError(f"The model knows none of the words in {examples([text])}. Try others.")
        return self._encoder(content)[0]

    def export_vectors(self, folder: PathLike) -> None:
        """Write `users.parquet` and `items.parquet`, of ids and vectors, for a vector database."""
        with self.reading() as state:
            vectors.export_vectors(state, folder)

    # Changes

    def add_items(
        self, items: Id | Iterable[Id] | Dataset, texts: Texts = None, **content: Any
    ) -> None:
        """Add items with no retraining. Each gets its encoder output, and competes as a new item.

        Args:
            items: The new ids; or a `Dataset` of new items, whose likes are not used.
            texts: Their raw text.
            **content: `bag`, `tags` or `vectors`, as for `Dataset.from_matrices`.
        """
        self._put_items(*changes.given_items(items, texts, content), may_exist=False)

    def update_items(
        self, items: Id | Iterable[Id] | Dataset, texts: Texts = None, **content: Any
    ) -> None:
        """Like `add_items`, but a known item takes the new content and keeps its offset."""
        self._put_items(*changes.given_items(items, texts, content), may_exist=True)

    def _put_items(self, ids: list[str], new: Content, may_exist: bool) -> None:
        """Encoding is slow, so it holds no lock, and is redone if the items change meanwhile."""
        while True:
            with self.reading() as state:
                if not may_exist and (known := [item for item in ids if item in state.item_ids]):
                    raise CDLError(
                        f"Already known: item {examples(known)}. To change one, use update_items."
                    )
                stamps, rows = state.stamps(ids), state.item_rows(ids)
                old = state.shelf.take(rows[rows >= 0])
            content = self._restated(changes.with_old_tags(new, old, rows >= 0))
            codes = self._encoder(content)
            old_codes = self._encoder(old) if len(old) else codes[:0]
            changes.warn_of_blanks(ids, codes, content)
            with self._lock.writing():
                if state.stamps(ids) == stamps:
                    return state.put_items(ids, content, codes, old_codes)

    def update_user(
        self,
        user: Id,
        liked: Id | Iterable[Id] = (),
        *,
        disliked: Id | Iterable[Id] = (),
        time: float | None = None,
        add_counts: bool = False,
        unknown: Unknown = "error",
    ) -> None:
        """Add likes to a known or new user, and solve their vector exactly, at once.

        Args:
            user: The user's id.
            liked: Items that the user liked.
            disliked: Items that the user disliked or skipped, which they are never shown again.
            time: When, in seconds since 1970. By default, now.
            add_counts: Count a repeated like as one more, and add a `Dataset`'s counts.
            unknown: `"ignore"` passes over unknown items.
        """
        how: dict[str, Any] = {"time": time, "add_counts": add_counts, "unknown": unknown}
        self.update_users({user: liked}, disliked={user: disliked}, **how)

    def update_users(
        self,
        liked: Mapping[Any, Id | Iterable[Id]] | Dataset,
        *,
        disliked: Mapping[Any, Id | Iterable[Id]] | None = None,
        time: float | None = None,
        add_counts: bool = False,
        unknown: Unknown = "error",
    ) -> None:
        """`update_user` for many in one step, from items by user id or from a `Dataset`."""
        state, disliked = self._state, disliked or {}
        if isinstance(liked, Dataset):
            users, events = list(liked.user_ids), Events.in_dataset(liked, state.min_rating, time)
        else:
            users, events = id_list(liked), Events.of(liked.items(), 1, time)
        users = list(dict.fromkeys([*users, *id_list(disliked)]))
        both = (events, Events.of(disliked.items(), 0, time))
        with self._lock.writing():
            state.put_users(users, changes.histories_after(state, users, both, add_counts, unknown))

    def remove_items(self, items: Id | Iterable[Id], *, unknown: Unknown = "error") -> None:
        """Never list these items again, unless they are added again. Their likes still count."""
        with self._lock.writing():
            self._state.drop_items(changes.known_among(self._state.item_ids, items, unknown))

    def remove_users(self, users: Id | Iterable[Id], *, unknown: Unknown = "error") -> None:
        """Erase these users' ids, likes and vectors. What they taught V and the network remains."""
        with self._lock.writing():
            self._state.drop_users(changes.known_among(self._state.user_ids, users, unknown))
