"""The later likes of a validation split as a stream, with a list before some of its visits."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history.pairs import History
from cdlkeras.data.splits import spans
from cdlkeras.scoring.live import LiveScore
from cdlkeras.scoring.visits import Visits

_MOST_LIKES = 50_000
_MOST_LISTS = 700
_MOST_SCORES = 8_000_000  # lists x items
_LISTS_AT_ANY_SIZE = 300
_LEAST_LISTS = 50
_LONGEST_HISTORY = 1000  # of a user's likes, so many of the latest are read
_CONTEXT = 30  # of the likes before a change, which is enough to tell what follows what


class Replay:
    """The stream of the likes after a moment. It is false if it has too few lists to learn from.

    An item without an earlier like joins with its first, which is not scored.

    Args:
        data: All the likes, with their times.
        end: When the training log ends, and the stream begins.
        seed: Chooses the visits that get a list.

    Attributes:
        users: Each list's user.
        history: Their likes before it.
        held_out: The likes of its visit.
        late: Which items join during the stream.
    """

    def __init__(self, data: Dataset, end: float, seed: int) -> None:
        assert data.times is not None
        items = data.likes.shape[1]
        is_later = data.times > end
        stop = np.sort(data.times[is_later])[:_MOST_LIKES][-1]
        streamed = np.flatnonzero(is_later & (data.times <= stop))

        self._join_times = np.full(items, np.inf)
        np.minimum.at(self._join_times, data.likes.indices[streamed], data.times[streamed])
        self._join_times[data.likes.indices[~is_later]] = -np.inf
        self.late = np.isfinite(self._join_times)

        users = np.unique(np.searchsorted(data.likes.indptr, streamed, side="right") - 1)
        history = History.of_likes(data, users)
        history = history._replace(live=history.times > end).where(~(history.times > stop))
        self._visits = visits = Visits(history)
        live_likes = np.flatnonzero(visits.live)
        self._stream = live_likes[np.argsort(visits.times[live_likes], kind="stable")]

        is_findable = visits.live & (visits.times > self._join_times[visits.items])
        chosen = self._chosen_visits(is_findable, items, seed)
        first_likes = visits.starts[chosen]
        self.users = visits.owners[first_likes]
        self._times = visits.times[first_likes]
        self.history = self._likes_before(self.users, first_likes)
        self.held_out = self._likes_of(chosen, is_findable, items)

    def __bool__(self) -> bool:
        return len(self.users) >= _LEAST_LISTS

    def _chosen_visits(self, is_findable: np.ndarray, items: int, seed: int) -> np.ndarray:
        """Draw some visits that have a like to find and one before them, oldest first."""
        visits = self._visits
        candidates = np.unique(visits.numbers[is_findable])
        first_likes = visits.starts[candidates]
        candidates = candidates[first_likes > visits.bounds[visits.owners[first_likes]]]
        most = min(_MOST_LISTS, max(_MOST_SCORES // items, _LISTS_AT_ANY_SIZE))
        chosen = np.random.default_rng([seed, 5]).permutation(candidates)[:most]
        return chosen[np.argsort(visits.times[visits.starts[chosen]], kind="stable")]

    def _likes_of(self, chosen: np.ndarray, is_findable: np.ndarray, items: int) -> sp.csr_array:
        """Gather some visits' findable likes, `[those, items]`."""
        visits = self._visits
        sizes = np.diff(visits.starts)[chosen]
        likes = spans(visits.starts[chosen], sizes)
        rows = np.repeat(np.arange(len(chosen)), sizes)[is_findable[likes]]
        columns = visits.items[likes[is_findable[likes]]]
        ones = np.ones(len(rows), np.float32)
        return sp.csr_array((ones, (rows, columns)), (len(chosen), items))

    def _likes_before(
        self, users: np.ndarray, ends: np.ndarray, longest: int | np.ndarray = _LONGEST_HISTORY
    ) -> History:
        """Gather each user's latest likes before some like of theirs."""
        visits = self._visits
        pairs, times, live = visits.history
        lengths = np.minimum(ends - visits.bounds[users], longest)
        entries = visits.entries[spans(ends - lengths, lengths)]
        starts = np.append(0, np.cumsum(lengths))
        shape = (len(users), pairs.shape[1])
        matrix = sp.csr_array((pairs.data[entries], pairs.indices[entries], starts), shape)
        return History(matrix, times[entries], live[entries])

    def barred(self, lists: np.ndarray) -> np.ndarray:
        """Tell which items have yet to join at the time of some lists, `[those, items]`."""
        return self._join_times >= self._times[lists, None]

    def player(self) -> Callable[[LiveScore, int], None]:
        """Make a function that tells a fresh `LiveScore` all that came before each list in turn."""
        stream_times = self._visits.times[self._stream]
        played = 0

        def play_until(live: LiveScore, list_number: int) -> None:
            nonlocal played
            end = int(np.searchsorted(stream_times, self._times[list_number]))
            if end > played:
                self._tell(live, np.sort(self._stream[played:end]))
                played = end

        return play_until

    def _tell(self, live: LiveScore, likes: np.ndarray) -> None:
        owners = self._visits.owners[likes]
        users, firsts, counts = np.unique(owners, return_index=True, return_counts=True)
        # What came long before is the same on both sides, and would cancel.
        before = self._likes_before(users, likes[firsts], _CONTEXT)
        after = self._likes_before(users, likes[firsts] + counts, _CONTEXT + counts)
        live.update(before, after)
