"""Who some lists are for, and what was known at the time. Every feature is a function of this."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.facts import Ledger
from cdlkeras.data.history.occasions import Occasions
from cdlkeras.data.history.pairs import History
from cdlkeras.data.splits import keep_pairs
from cdlkeras.features.activity import Activity, Moment
from cdlkeras.features.source import Sharing
from cdlkeras.features.store import FeatureStore
from cdlkeras.features.visits import Visits
from cdlkeras.vectors.spreads import spreads


class Query(Sharing):
    """Some known users, visitors or new users. It is good only while the store does not change.

    Args:
        store: The model.
        history: What each user liked and disliked. It is empty for a new one.
        users: U, `[users, K]`.
        codes: The prior means that U was solved around, if those are not zero.
        draws: The posterior's deviations from it, `[users, draws, K]`.
        carts: The distinct items in each user's cart, if they have any.
        include_seen: Whether their lists may hold what they have liked.
        occasions: Looks up their likes with the repeats, if there may be any.
        moment: When the lists are made, if that is not now.
    """

    def __init__(
        self,
        store: FeatureStore,
        history: History,
        users: np.ndarray,
        *,
        codes: np.ndarray | None = None,
        draws: np.ndarray | None = None,
        carts: Sequence[np.ndarray] = (),
        include_seen: bool = False,
        occasions: Callable[[], Occasions] | None = None,
        moment: Moment | None = None,
    ) -> None:
        self.store = store
        self.history = history
        self.users = users
        self.codes = codes
        self.draws = draws
        self.carts = carts
        self.include_seen = include_seen
        self._occasions = occasions
        self._moment = moment

    def __len__(self) -> int:
        return len(self.users)

    @property
    def moment(self) -> Moment:
        """What was known of the items' likes."""
        return self._moment or self.store.source(Activity)

    @cached_property
    def visits(self) -> Visits:
        """The likes in the order of time."""
        return Visits(self.history)

    @cached_property
    def like_counts(self) -> np.ndarray:
        """How many likes each user has."""
        return np.diff(self.visits.bounds)

    @cached_property
    def spreads(self) -> np.ndarray:
        """The standard deviation of each user's u·v over the items, `[users, 1]`."""
        calibration = self.store.items.calibration
        assert calibration is not None
        return spreads(self.users, calibration.covariance)

    @cached_property
    def occasions(self) -> Occasions:
        """The likes with their repeats."""
        if self._occasions:
            return self._occasions()
        return Occasions.of(self.history.entries(), Ledger())

    def left_out(self) -> sp.csr_array:
        """Return the pairs that no list may hold. Dislikes, stored as zeros, always are."""
        pairs = self.history.pairs
        return keep_pairs(pairs, pairs.data == 0) if self.include_seen else pairs

    def in_draw(self, draw: int) -> Self:
        """Make the same query with the U of one posterior draw."""
        assert self.draws is not None
        query = copy.copy(self)
        query.users = self.users + self.draws[:, draw]
        vars(query).pop("spreads", None)  # the one cached result that depends on U
        return query
