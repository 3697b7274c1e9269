"""The changes that a trained model takes without training."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import Kind
from cdlkeras.data.formats.frames import is_frame
from cdlkeras.data.ids import Id, id_text, is_single, required_ids
from cdlkeras.data.items import warn_of_unread_cells
from cdlkeras.data.options import ReadOptions, later_options
from cdlkeras.data.reading import read_new_items
from cdlkeras.data.times import Time
from cdlkeras.errors import CDLError
from cdlkeras.recommending import changes
from cdlkeras.recommending.controls import Unknown
from cdlkeras.recommending.shared_state import SharedState
from cdlkeras.recommending.state import State
from cdlkeras.storage.changes import Change, Event

Texts = str | Sequence[str] | None


class Updates(SharedState):
    """The part of `Recommender` that takes changes."""

    def add_items(
        self, items: Id | Iterable[Id] | Dataset, texts: Texts = None, **content: Any
    ) -> None:
        """Add items with no retraining. Each gets its encoder output, and competes as a new item.

        Args:
            items: The new ids; or a `Dataset` of new items, whose likes are not used; or a frame
                that is like the model's item table.
            texts: Their raw text.
            **content: `bag`, `tags` or `vectors`, as for `Dataset.from_matrices`; `columns`,
                such as `{"price": [9.5, None], "brand": ["A", "B"]}`; or `features`, as for
                `Dataset.with_features`. One item's values need no list around them.

        Raises:
            CDLError: If an item is already listed. Nothing is then added.

        Example:
            >>> answers = cdlkeras.Recommender.load(model_path)
            >>> answers.add_items("sequel", data.content.titles[0])
            >>> len(answers.similar_items("sequel", k=3))
            3
        """
        self._put_items(items, texts, content, "add")

    def update_items(
        self, items: Id | Iterable[Id] | Dataset, texts: Texts = None, **content: Any
    ) -> None:
        """Add or change items. A known item takes what is given, and keeps the rest.

        Args:
            items, texts, **content: As for `add_items`.

        Example:
            >>> answers = cdlkeras.Recommender.load(model_path)
            >>> answers.update_items("b1", tags=["sale"])
            >>> answers.recommend("u1", tags="sale", include_seen=True)[0].item_id
            'b1'
        """
        self._put_items(items, texts, content, "update")

    def _put_items(
        self, items: Any, texts: Texts, keywords: dict[str, Any], mode: changes.Mode
    ) -> None:
        form = self._state.catalogue.form
        if is_frame(items):
            items = self._read_items(items)
        ids, content = changes.given_items(form, items, texts, keywords)
        if isinstance(items, Dataset):
            warn_of_unread_cells(form, content)
        if keywords.get("vectors") is not None and form.vectors is None:
            warnings.warn("The model reads no vectors, so those given are not used.", stacklevel=3)
        self.intake.make(lambda state: Change(items=changes.item_facts(state, ids, content, mode)))

    def _read_items(self, frame: Any) -> Dataset:
        with self.reading() as state:
            options = later_options(state.origin.reading, state.min_rating, ())
            options["known_columns"] = state.catalogue.form.columns
        return Dataset(**read_new_items(frame, None, ReadOptions.of(options)))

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

        Raises:
            CDLError: If an item is unknown, or the time cannot be read. Nothing is then changed.

        Example:
            >>> answers = cdlkeras.Recommender.load(model_path)
            >>> best = answers.recommend("u1")[0].item_id
            >>> answers.update_user("u1", disliked=best)
            >>> best in [entry.item_id for entry in answers.recommend("u1")]
            False
        """
        if not is_single(user):
            raise CDLError("update_user takes one user's id. For several, use update_users.")
        user = id_text(user)
        self.update_users(
            {user: liked},
            disliked={user: disliked},
            undo={user: undo},
            time=time,
            add_counts=add_counts,
            unknown=unknown,
        )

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
        """Tell what many users did, in one step.

        Args:
            liked: Items by user id; or a `Dataset`; or a frame with a row an event, which is read
                as the model's own files were.
            disliked: Items by user id.
            undo: Items by user id.
            time, add_counts, unknown: As for `update_user`.

        Example:
            >>> answers = cdlkeras.Recommender.load(model_path)
            >>> answers.update_users({"u1": ["b1"], "visitor": ["b2", "b3"]})
        """
        when = changes.time_of(self._state, time)
        if is_frame(liked):
            liked = self._read_frame(liked)
        table = liked if isinstance(liked, Dataset) else None
        users = [] if table is None else list(table.user_ids)
        events: list[Event] = []
        like = Kind.MORE if add_counts else Kind.LIKE
        given = {like: liked if table is None else None, Kind.UNDO: undo, Kind.DISLIKE: disliked}
        for kind, by_user in given.items():
            if by_user is not None:
                more_users, more_events = changes.events_of(by_user, kind, when)
                users += more_users
                events += more_events
        happens_now = table is None and time is None

        def build(state: State) -> Change:
            from_table = [] if table is None else changes.events_in(state, table, when, add_counts)
            newcomers = users
            if not happens_now:
                # An erased user comes back only with an event that is dated after the erasure.
                erased_at = state.users.ledger.erasure_times(users)
                newcomers = list(compress(users, erased_at == -np.inf))
            checked = changes.checked(state, from_table + events, unknown)
            return Change(checked, newcomers=newcomers)

        self.intake.make(build, changes.now(self._state))

    def _read_frame(self, frame: Any) -> Dataset:
        with self.reading() as state:
            options = later_options(state.origin.reading, state.min_rating, list(state.item_ids))
        return Dataset.from_files(frame, **options, text_columns="none")

    def merge_users(self, guest: Id, into: Id) -> None:
        """Give all that a guest did to another user, with its times, and erase the guest.

        An event under the guest's id that arrives late goes to that user too.

        Args:
            guest: A known user.
            into: A known or new user.

        Example:
            >>> answers = cdlkeras.Recommender.load(model_path)
            >>> answers.update_user("guest", ["b1"])
            >>> answers.merge_users("guest", into="u1")
        """
        guest, into = required_ids([guest, into], "user")

        def build(state: State) -> Change:
            change = changes.handed_over(state, guest, into)
            state.user_ids.rows([guest])  # refuses an unknown one
            return change

        self.intake.make(build)

    def remove_items(self, items: Id | Iterable[Id], *, unknown: Unknown = "error") -> None:
        """List these items no more, unless they are added again. They can still be liked.

        Args:
            items: One id, or many.
            unknown: `"ignore"` passes over items that are unknown or already removed.
        """
        self.intake.make(lambda state: changes.removals(state, items, unknown))

    def remove_users(self, users: Id | Iterable[Id], *, unknown: Unknown = "error") -> None:
        """Erase these users' ids, likes and vectors, so that no older export brings them back.

        What they taught V, the neighbours and the network remains until `retrain`.

        Args:
            users: One id, or many.
            unknown: `"ignore"` records the erasure of a user that the model has not met, too.
        """
        self.intake.make(lambda state: Change(erasures=changes.erasures(state, users, unknown)))
