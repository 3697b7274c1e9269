"""Lists for many users, a batch at a time, so that memory stays bounded."""

import warnings
from collections.abc import Iterable

import numpy as np

from cdlkeras.data.ids import Id, id_list
from cdlkeras.errors import examples, require_choice
from cdlkeras.evaluation.top_k import NOTHING
from cdlkeras.recommending.excluded_pairs import ExcludedPairs
from cdlkeras.recommending.pipeline import explanation, lists
from cdlkeras.recommending.pipeline.candidates import Search
from cdlkeras.recommending.pipeline.request import Request, rows_of, thompson_draws
from cdlkeras.recommending.results import Lists
from cdlkeras.recommending.state import State

FOR_NEW_USERS = "For a new user, recommend from liked items, or ask for the popularity fallback."
_USERS_AT_ONCE = 2048
_EXPLAINED_AT_ONCE = 128
_ENTRIES_AT_ONCE = 1 << 20


class UserBatches:
    """A checked question about many users. Make it, and rank each batch, under the lock.

    Attributes:
        batches: The users' ids, in order. There is at least one batch.
    """

    def __init__(
        self,
        state: State,
        users: Id | Iterable[Id] | None,
        request: Request,
        fallback: str | None,
        thompson: bool,
        seed: int | None,
        excluded: ExcludedPairs | None = None,
    ) -> None:
        self._excluded = excluded
        if excluded:
            excluded.follow_sign_ins(state.users.ledger)
            excluded.warn_if_foreign(state.user_ids, state.item_ids)
        self._state = state
        self._request = request
        self._draws = thompson_draws(state, thompson, seed)
        require_choice("fallback", fallback, (None, "popular"))
        self._fallback = bool(fallback)
        request.allowed(state)  # so that an unknown tag shows now, not in the first batch
        ids = id_list(state.user_ids if users is None else users)
        if not fallback:
            self._check_users(ids)
        size = int(np.clip(_ENTRIES_AT_ONCE // request.depth, 1, _USERS_AT_ONCE))
        self.batches = [ids[start : start + size] for start in range(0, max(len(ids), 1), size)]

    def _check_users(self, ids: list[str]) -> None:
        """Refuse unknown users, and warn of those of whom the model knows nothing."""
        state = self._state
        rows = rows_of(state.user_ids, ids, self._request.controls["unknown"], FOR_NEW_USERS)
        rows = rows[rows >= 0]
        blank = rows[state.are_strangers(rows)]
        if len(blank) and not state.draws:  # with a posterior, their vectors are its noise
            blank = blank[~state.user_vectors(blank)[0].any(axis=1)]  # others were given theirs
        if len(blank):
            warnings.warn(
                f"These users have no likes, so their lists are not their own: "
                f"{examples(state.user_ids.take(blank))} ({len(blank):,} in all). Ask for the "
                'popularity fallback, with fallback="popular" (--fallback popular).',
                stacklevel=4,
            )

    def rank(self, batch: list[str], search: Search) -> Lists:
        """Make the lists of one batch."""
        rows = self._state.user_ids.find(batch)
        denied = self._excluded.of(batch, self._state.item_ids) if self._excluded else None
        return lists.for_users(
            self._state, rows, self._request, self._fallback, search, self._draws, denied
        )

    def summaries(self, batch: list[str], ranked: Lists) -> list[str]:
        """Say why each entry of one batch's lists is there, list after list."""
        rows = self._state.user_ids.find(batch)
        summaries = []
        for start in range(0, len(batch), _EXPLAINED_AT_ONCE):
            some = slice(start, start + _EXPLAINED_AT_ONCE)
            items = [own[own != NOTHING] for own in ranked.rows[some]]
            by_user = explanation.of_lists(
                self._state, rows[some], items, self._request, self._fallback, most=0
            )
            summaries += [why.summary for by_entry in by_user for why in by_entry]
        return summaries
