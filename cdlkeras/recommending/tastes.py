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
    """U, its draws `[users, draws, K]`, and what the users liked. Good within one lock."""

    def __init__(
        self, state: State, users: np.ndarray, draws: np.ndarray, history: History
    ) -> None:
        self._state, self.users, self.draws, self.history = state, users, draws, history

    @classmethod
    def known(cls, state: State, rows: np.ndarray) -> "Tastes":
        return cls(state, *state.user_vectors(rows), state.history_of(rows))

    @classmethod
    def from_likes(cls, state: State, liked: np.ndarray) -> "Tastes":
        """Someone who has just liked these items, one after the other."""
        history = one_history(state, liked)
        return cls(state, *state.solve(history), history)

    @cached_property
    def visits(self) -> Visits:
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
        if self.faded is None:
            return None
        return self.faded @ self._state.items.array @ self._state.fold_in.rough_inverse

    @cached_property
    def additions(self) -> Additions | None:
        live, calibration = self._state.live, self._state.calibration
        if not (live and calibration and (live.table_terms or live.bias is not None)):
            return None
        return Additions(live, self.visits, calibration.spread)

    @cached_property
    def _latest(self) -> np.ndarray | float:
        live = self._state.live
        return live.vectors(self.visits) if live and live.vector_terms else 0.0

    def vectors(self, draw: int | None = None) -> np.ndarray:
        """Those that rank."""
        users = self.users if draw is None else self.users + self.draws[:, draw]
        calibration = self._state.calibration
        return calibration.users(users, self.recent, self._latest) if calibration else users

    def scores(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        """For some pairs."""
        scores = np.einsum("pk,pk->p", self.vectors()[users], self._state.ranked.array[items])
        return scores + self.additions.at(users, items) if self.additions else scores

    def neighbours(self) -> tuple[sp.csr_array, sp.csr_array] | None:
        """Two sparse matrices whose product is what the tables add to these users' scores."""
        live, calibration = self._state.live, self._state.calibration
        if not (live and calibration and (found := live.as_product(self.visits))):
            return None
        return found[0], found[1] * np.float32(calibration.spread)

    def left_out(self, include_seen: bool) -> sp.csr_array:
        pairs = self.history.pairs
        return keep_pairs(pairs, pairs.data == 0) if include_seen else pairs

    def have_likes(self) -> np.ndarray:
        pairs = self.history.pairs
        return np.bincount(pair_rows(pairs), pairs.data > 0, pairs.shape[0]) > 0


def one_history(state: State, liked: Any) -> History:
    """As for a known user, an item that comes again keeps its first place."""
    items, places = np.unique(np.array(liked, np.int32), return_index=True)
    parts = (np.ones(len(items), np.float32), items, [0, len(items)])
    pairs = sp.csr_array(parts, shape=(1, len(state.item_ids)))
    return History(pairs, UNDATED + places, np.ones(len(items), bool))
