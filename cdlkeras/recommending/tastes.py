"""Some users, or visitors, as ranking needs them."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.history.pairs import History
from cdlkeras.data.splits import keep_pairs, pair_rows
from cdlkeras.data.times import UNDATED
from cdlkeras.recommending.state import State
from cdlkeras.scoring import recent_taste
from cdlkeras.scoring.live import Additions
from cdlkeras.scoring.visits import Visits


class Tastes:
    """What some users like. It is good only while the lock under which it was made is held.

    Attributes:
        users: U, `[users, K]`.
        draws: The posterior's deviations from it, `[users, draws, K]`.
        history: What they liked and disliked.
    """

    def __init__(
        self, state: State, users: np.ndarray, draws: np.ndarray, history: History
    ) -> None:
        self._state = state
        self.users = users
        self.draws = draws
        self.history = history

    @classmethod
    def known(cls, state: State, rows: np.ndarray) -> "Tastes":
        """Look up known users."""
        users, draws = state.user_vectors(rows)
        return cls(state, users, draws, state.history_of(rows))

    @classmethod
    def from_likes(cls, state: State, liked: np.ndarray) -> "Tastes":
        """Solve for someone who has just liked these items, one after the other."""
        history = one_history(state, liked)
        users, draws = state.solve(history)
        return cls(state, users, draws, history)

    @cached_property
    def visits(self) -> Visits:
        """The likes in the order of time."""
        return Visits(self.history)

    @cached_property
    def faded(self) -> sp.csr_array | None:
        """The likes' weights in the recent taste, if the model has one."""
        state = self._state
        if not (state.calibration and state.has_recent_taste):
            return None
        gap = state.calibration.weights[recent_taste.VISIT_GAP]
        return recent_taste.faded(self.history, state.clock, gap)

    @cached_property
    def recent(self) -> np.ndarray | None:
        """The recent taste, `[users, K]`, if the model has one."""
        if self.faded is None:
            return None
        return self.faded @ self._state.items.array @ self._state.fold_in.rough_inverse

    @cached_property
    def additions(self) -> Additions | None:
        """What the live terms add to the product of the vectors, if anything."""
        live = self._state.live
        calibration = self._state.calibration
        if not (live and calibration):
            return None
        if not live.table_terms and live.bias is None:
            return None
        return Additions(live, self.visits, calibration.spread)

    @cached_property
    def _latest(self) -> np.ndarray | float:
        live = self._state.live
        return live.vectors(self.visits) if live and live.vector_terms else 0.0

    def vectors(self, draw: int | None = None) -> np.ndarray:
        """Return the user vectors that rank, `[users, K]`, perhaps in one posterior draw."""
        users = self.users if draw is None else self.users + self.draws[:, draw]
        calibration = self._state.calibration
        return calibration.users(users, self.recent, self._latest) if calibration else users

    def scores(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        """Score pairs of a place among these users and an item's row."""
        scores = np.einsum("pk,pk->p", self.vectors()[users], self._state.ranked.array[items])
        return scores + self.additions.at(users, items) if self.additions else scores

    def neighbours(self) -> tuple[sp.csr_array, sp.csr_array] | None:
        """Return two sparse matrices whose product is what the tables add to the scores."""
        live = self._state.live
        calibration = self._state.calibration
        product = live.as_product(self.visits) if live else None
        if not (product and calibration):
            return None
        user_side, item_side = product
        return user_side, item_side * np.float32(calibration.spread)

    def left_out(self, include_seen: bool) -> sp.csr_array:
        """Return the pairs that no list may hold. Dislikes, stored as zeros, always are."""
        pairs = self.history.pairs
        return keep_pairs(pairs, pairs.data == 0) if include_seen else pairs

    def have_likes(self) -> np.ndarray:
        """Tell which of the users have a like."""
        pairs = self.history.pairs
        return np.bincount(pair_rows(pairs), pairs.data > 0, pairs.shape[0]) > 0


def one_history(state: State, liked: Any) -> History:
    """Make a history of these likes, in order. An item that comes again keeps its first place."""
    items, places = np.unique(np.array(liked, np.int32), return_index=True)
    weights = np.ones(len(items), np.float32)
    pairs = sp.csr_array((weights, items, [0, len(items)]), shape=(1, len(state.item_ids)))
    return History(pairs, UNDATED + places, np.ones(len(items), bool))
