"""The later likes of a validation split as a stream, with a list before some of its visits."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history.pairs import History
from cdlkeras.data.splits import spans
from cdlkeras.scoring.live import LiveScore
from cdlkeras.scoring.visits import Visits

_MOST_LIKES, _MOST_LISTS, _MOST_SCORES = 50_000, 700, 8_000_000
_LONGEST = 1000  # of a user's likes, so many of the latest are read
_CONTEXT = 30  # of the likes before a change, which is enough to tell what follows what
_LEAST_LISTS = 50


class Replay:
    """An item without an earlier like joins with its first, which is not scored.

    Attributes:
        users: Each list's user.
        history: Their likes before it.
        held_out: The likes of its visit.
        late: Which items join during the stream.
    """

    def __init__(self, data: Dataset, end: float, seed: int) -> None:
        """The stream is of the likes after `end`."""
        assert data.times is not None
        later = np.flatnonzero(data.times > end)
        stop = np.sort(data.times[later])[:_MOST_LIKES][-1]
        later = later[data.times[later] <= stop]
        items = data.likes.shape[1]
        self._joins = np.full(items, np.inf)
        np.minimum.at(self._joins, data.likes.indices[later], data.times[later])
        self._joins[data.likes.indices[~(data.times > end)]] = -np.inf
        self.late = np.isfinite(self._joins)

        users = np.unique(np.searchsorted(data.likes.indptr, later, side="right") - 1)
        whole = History.of_likes(data, users)
        whole = whole._replace(live=whole.times > end).where(~(whole.times > stop))
        self._visits = visits = Visits(whole)
        findable = visits.live & (visits.times > self._joins[visits.items])
        numbers = np.unique(visits.numbers[findable])
        numbers = numbers[
            visits.starts[numbers] > visits.bounds[visits.owners[visits.starts[numbers]]]
        ]
        most = min(_MOST_LISTS, max(_MOST_SCORES // items, 300))
        numbers = np.random.default_rng([seed, 5]).permutation(numbers)[:most]
        numbers = numbers[np.argsort(visits.times[visits.starts[numbers]], kind="stable")]
        starts, sizes = visits.starts[numbers], np.diff(visits.starts)[numbers]
        self.users, self._times = visits.owners[starts], visits.times[starts]
        self.history = self._before(self.users, starts)
        own = spans(starts, sizes)
        lists = np.repeat(np.arange(len(starts)), sizes)[findable[own]]
        places = lists, visits.items[own[findable[own]]]
        self.held_out = sp.csr_array(
            (np.ones(len(lists), np.float32), places), (len(starts), items)
        )
        self._stream = np.flatnonzero(visits.live)[
            np.argsort(visits.times[visits.live], kind="stable")
        ]

    def __bool__(self) -> bool:
        return len(self.users) >= _LEAST_LISTS

    def _before(
        self, users: np.ndarray, ends: np.ndarray, longest: int | np.ndarray = _LONGEST
    ) -> History:
        visits = self._visits
        lengths = np.minimum(ends - visits.bounds[users], longest)
        own, pairs = visits.entries[spans(ends - lengths, lengths)], visits.history.pairs
        parts = pairs.data[own], pairs.indices[own], np.append(0, np.cumsum(lengths))
        matrix = sp.csr_array(parts, (len(users), pairs.shape[1]))
        return History(matrix, visits.history.times[own], visits.history.live[own])

    def barred(self, lists: np.ndarray) -> np.ndarray:
        return self._joins >= self._times[lists, None]

    def player(self) -> Callable[[LiveScore, int], None]:
        """A function that tells a fresh `LiveScore` of all that came before each list, in turn."""
        visits, times, told = self._visits, self._visits.times[self._stream], 0

        def prepare(live: LiveScore, number: int) -> None:
            nonlocal told
            end = int(np.searchsorted(times, self._times[number]))
            if end > told:
                own, told = np.sort(self._stream[told:end]), end
                users, firsts, counts = np.unique(
                    visits.owners[own], return_index=True, return_counts=True
                )
                # What came long before is the same on both sides, and would cancel.
                before = self._before(users, own[firsts], _CONTEXT)
                after = self._before(users, own[firsts] + counts, _CONTEXT + counts)
                live.update(before, after)

        return prepare
