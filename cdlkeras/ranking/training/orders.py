"""Lists for each returning user's next order: as a whole, and with half of it in the cart."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cdlkeras.data.history import cutting
from cdlkeras.data.history.occasions import Occasions
from cdlkeras.data.history.pairs import History
from cdlkeras.data.splits import all_but_first, keep_pairs
from cdlkeras.features.buying_again import RepeatRates
from cdlkeras.features.query import Query
from cdlkeras.ranking.training.lists import Lists
from cdlkeras.ranking.training.trial import Trial

_MOST_LISTS = 600


class NextOrders:
    """The first order after the end of the past, of some users who had one before.

    Args:
        trial: One whose split holds out the end of the log.
        seed: Chooses the users, and the half of each order that is its cart.
    """

    def __init__(self, trial: Trial, seed: int) -> None:
        self._trial = trial
        split = trial.split
        assert split.end is not None
        rng = np.random.default_rng([seed, 6])
        orders = cutting.next_orders(
            cutting.with_repeats(cutting.after(split.log, split.end))
        ).likes
        returns = (np.diff(orders.indptr) > 0) & (np.diff(trial.past.data.likes.indptr) > 0)
        most = trial.affordable(_MOST_LISTS)
        self._rows = np.sort(rng.permutation(np.flatnonzero(returns))[:most])
        self._orders = orders = orders[self._rows]
        self._histories = History.of_likes(trial.past.data, self._rows)
        self._users = trial.solve_users(self._histories.pairs) if len(self._rows) else np.zeros(0)

        is_rest = all_but_first(orders, np.diff(orders.indptr) // 2, rng.random(orders.nnz))
        self._carts = keep_pairs(orders, ~is_rest)
        self._rests = keep_pairs(orders, is_rest)

    def whole(self, step: int) -> Iterator[Lists]:
        """Yield every nth user's list for their whole order."""
        for numbers in self._trial.in_batches(np.arange(0, len(self._rows), step)):
            query = self._query(numbers, carts=[])
            wanted = self._orders[numbers]
            yield Lists(query, wanted, query.left_out(), self._trial.is_forbidden, numbers)

    def beside_carts(self, step: int) -> Iterator[Lists]:
        """Yield every nth list for the rest of a cart."""
        with_cart = np.flatnonzero(np.diff(self._carts.indptr))
        for numbers in self._trial.in_batches(with_cart[::step]):
            carts = self._carts[numbers]
            query = self._query(numbers, np.split(carts.indices, carts.indptr[1:-1]))
            left_out = query.left_out() + carts
            yield Lists(query, self._rests[numbers], left_out, self._trial.is_forbidden, numbers)

    def _query(self, numbers: np.ndarray, carts: list[np.ndarray]) -> Query:
        trial = self._trial
        return Query(
            trial.store,
            self._histories.take(numbers),
            self._users[numbers],
            carts=carts,
            include_seen=bool(trial.store.source(RepeatRates)),
            occasions=partial(Occasions.of_users, trial.past.data, self._rows[numbers]),
        )
