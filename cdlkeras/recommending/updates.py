"""The changes that a trained model takes without training."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cdlkeras.data.content import Content
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import Kind
from cdlkeras.data.formats.frames import is_frame
from cdlkeras.data.history.item_facts import ItemFact
from cdlkeras.data.ids import Id, id_text, is_single, required_ids
from cdlkeras.data.options import later_options
from cdlkeras.data.times import Time
from cdlkeras.errors import CDLError, UnknownId, examples
from cdlkeras.recommending import changes
from cdlkeras.recommending.controls import Unknown
from cdlkeras.recommending.shared_state import SharedState
from cdlkeras.recommending.state import State
from cdlkeras.storage.changes import Change, Event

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
        self._put_items(*changes.given_items(items, texts, content), "add")

    def update_items(
        self, items: Id | Iterable[Id] | Dataset, texts: Texts = None, **content: Any
    ) -> None:
        """Like `add_items`, but a known item takes what is given, and keeps the rest."""
        self._put_items(*changes.given_items(items, texts, content), "update")

    def _put_items(self, ids: list[str], content: Content, mode: changes.Mode) -> None:
        self.intake.make(lambda state: Change(items=changes.item_facts(state, ids, content, mode)))

    def update_user(
        self,
        user: Id,
        liked: Id | Iterable[Id] = (),
        *,
        disliked: Id | Iterable[Id] = (),
        undo: Id | Iterable[Id] = (),
        time: Time = None,
        add_counts: bool = False,
        unknown: Unknown = "error",
    ) -> None:
        """Tell what a known or new user did. Of two facts about one item, the later wins.

        Args:
            user: The user's id.
            liked: Items that the user liked.
            disliked: Items that the user disliked or skipped, which they are never shown again.
            undo: Items whose like or dislike is taken back.
            time: When: seconds or milliseconds since 1970, ISO text or a date. By default, now.
            add_counts: Count a repeated like as one more, and add a table's counts.
            unknown: `"ignore"` passes over unknown items.
        """
        how: dict[str, Any] = {"time": time, "add_counts": add_counts, "unknown": unknown}
        if not is_single(user):
            raise CDLError("update_user takes one user's id. For several, use update_users.")
        user = id_text(user)
        self.update_users({user: liked}, disliked={user: disliked}, undo={user: undo}, **how)

    def update_users(
        self,
        liked: Mapping[Any, Id | Iterable[Id]] | Dataset | Any,
        *,
        disliked: Mapping[Any, Id | Iterable[Id]] | None = None,
        undo: Mapping[Any, Id | Iterable[Id]] | None = None,
        time: Time = None,
        add_counts: bool = False,
        unknown: Unknown = "error",
    ) -> None:
        """`update_user` for many in one step: from items by user id, a `Dataset` or a frame.

        A frame has a row an event, and is read as the model's own files were.
        """
        state = self._state
        when = changes.time_of(state, time)
        if is_frame(liked):
            with self.reading():
                how = later_options(state.origin.reading, state.min_rating, list(state.item_ids))
            liked = Dataset.from_files(liked, **how, text_columns="none")
        table, given = (liked, {}) if isinstance(liked, Dataset) else (None, liked)
        users, events = list(table.user_ids) if table else [], list[Event]()
        kinds = Kind.MORE if add_counts else Kind.LIKE, Kind.UNDO, Kind.DISLIKE
        for by_user, kind in zip((given, undo, disliked), kinds, strict=True):
            own = changes.events_of({} if by_user is None else by_user, kind, when)
            users, events = users + own[0], events + own[1]

        def build(state: State) -> Change:
            rows = changes.events_in(state, table, when, add_counts) if table else []
            # Only what happens now brings an erased user back, or what is dated after the erasure.
            now, erased = table is None and time is None, state.users.ledger.erasure_times(users)
            known = [user for user, own in zip(users, erased, strict=True) if now or own == -np.inf]
            return Change(changes.checked(state, rows + events, unknown), newcomers=known)

        self.intake.make(build, changes.now(state))

    def merge_users(self, guest: Id, into: Id) -> None:
        """Give all that a guest did to a known or new user, with its times, and erase the guest."""
        ids = required_ids([guest, into], "user")
        if ids[0] == ids[1]:
            raise CDLError("A user cannot be merged into themselves. Give two ids.")
        self.intake.make(lambda state: changes.handed_over(state, *ids))

    def remove_items(self, items: Id | Iterable[Id], *, unknown: Unknown = "error") -> None:
        """List these items no more, unless they are added again. They can still be liked."""

        def build(state: State) -> Change:
            ids = changes.known_among(state.item_ids, items, unknown)
            gone = [id for id in ids if not state.listed.array[state.item_ids.find(id)[0]]]
            if gone and unknown == "error":
                raise UnknownId(f"Already removed: item {examples(gone)}.")
            return Change(items=[changes.stamped(state, ItemFact(id), False) for id in ids])

        self.intake.make(build)

    def remove_users(self, users: Id | Iterable[Id], *, unknown: Unknown = "error") -> None:
        """Erase these users' ids, likes and vectors, so that no older export brings them back.

        What they taught V, the neighbours and the network remains until `retrain`.
        """
        self.intake.make(lambda state: Change(erasures=changes.erasures(state, users, unknown)))
