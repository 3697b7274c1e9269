"""The changes that a trained model takes without training."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from cdlkeras.data.content import Content
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.ids import Id, id_list
from cdlkeras.errors import CDLError, examples
from cdlkeras.recommending import changes
from cdlkeras.recommending.changes import Events
from cdlkeras.recommending.controls import Unknown
from cdlkeras.recommending.shared_state import SharedState

Texts = str | Sequence[str] | None


class Updates(SharedState):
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
                old = state.catalogue.take(rows[rows >= 0])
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
