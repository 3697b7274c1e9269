"""The validation likes as a stream, with a list before some of its visits."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.history.pairs import History
from cdlkeras.data.splits import spans
from cdlkeras.features import transitions
from cdlkeras.features.counters import SUMMARY_ROWS
from cdlkeras.features.query import Query
from cdlkeras.features.visits import Visits
from cdlkeras.ranking.training.lists import Lists
from cdlkeras.ranking.training.timeline import Timeline
from cdlkeras.ranking.training.trial import Trial

_MOST_LIKES = 50_000
_MOST_LISTS = 1500
_LISTS_AT_ONCE = 64  # which share one state of the transitions
_LONGEST_HISTORY = 1000  # of a user's likes, so many of the latest are read
_CONTEXT = 3 * transitions.WINDOW  # of the likes before a change, enough to tell what follows what


class Stream:
    """The visits of known users after the end of the past.

    An item without an earlier like is added with its first, which is not scored.

    Args:
        trial: One whose split holds out the end of the log.
        seed: Chooses the visits that get a list.
    """

    def __init__(self, trial: Trial, seed: int) -> None:
        self._trial = trial
        data = trial.split.log
        end = trial.split.end
        assert data.times is not None and end is not None
        is_later = data.times > end
        stop = np.sort(data.times[is_later])[:_MOST_LIKES][-1]
        streamed = np.flatnonzero(is_later & (data.times <= stop))

        self._user_rows = np.unique(np.searchsorted(data.likes.indptr, streamed, side="right") - 1)
        history = History.of_likes(data, self._user_rows)
        history = history._replace(live=history.times > end).where(~(history.times > stop))
        self._visits = visits = Visits(history)
        live_likes = np.flatnonzero(visits.live)
        self._in_order = live_likes[np.argsort(visits.times[live_likes], kind="stable")]

        days = trial.all_likes.days
        first_day, last_day = trial.calendar.days(np.array([end, stop]))
        later = trial.all_likes.take((days > first_day) & (days <= last_day))
        earlier = trial.past.saved["activity"].reshape(SUMMARY_ROWS, -1)
        self._timeline = Timeline(trial.calendar, earlier, first_day, later)
        is_added = ~trial.statistics.liked & (self._timeline.opens() <= len(later.days))
        self._items = trial.with_added_items(is_added)

        counts_before = self._timeline.before(visits.times, is_live=True).counts
        self._is_findable = visits.live & (self._timeline.opens()[visits.items] <= counts_before)
        self._chosen = self._chosen_visits(seed)
        first_likes = visits.starts[self._chosen]
        self._histories = self._likes_before(visits.users[first_likes], first_likes)
        self._users = trial.solve_users(self._histories.pairs) if len(self) else np.zeros(0)

    def __len__(self) -> int:
        return len(self._chosen)

    def lists(self, step: int) -> Iterator[Lists]:
        """Yield every nth list."""
        visits = self._visits
        store = self._trial.new_store(self._items)
        table = store.source(transitions.Transitions)
        times_in_order = visits.times[self._in_order]
        told = 0
        for numbers in self._trial.in_batches(np.arange(0, len(self), step), _LISTS_AT_ONCE):
            first_likes = visits.starts[self._chosen[numbers]]
            times = visits.times[first_likes]
            until = int(np.searchsorted(times_in_order, times[0]))
            self._tell(table, np.sort(self._in_order[told:until]))
            told = until

            moments = self._timeline.before(times, is_live=True)
            history = self._histories.take(numbers)
            yield Lists(
                Query(
                    store.with_source(table.copy()), history, self._users[numbers], moment=moments
                ),
                wanted=self._findable_likes(self._chosen[numbers]),
                left_out=history.pairs,
                is_closed=moments.without_likes(),
                users=self._user_rows[visits.users[first_likes]],
                latest=moments.latest_items(),
            )

    def _chosen_visits(self, seed: int) -> np.ndarray:
        """Draw some visits that have a like to find and one before them, oldest first."""
        visits = self._visits
        candidates = np.unique(visits.numbers[self._is_findable])
        first_likes = visits.starts[candidates]
        candidates = candidates[first_likes > visits.bounds[visits.users[first_likes]]]
        most = self._trial.affordable(_MOST_LISTS)
        chosen = np.random.default_rng([seed, 5]).permutation(candidates)[:most]
        return chosen[np.argsort(visits.times[visits.starts[chosen]], kind="stable")]

    def _findable_likes(self, chosen: np.ndarray) -> sp.csr_array:
        """Gather those of some visits, `[visits, items]`."""
        visits = self._visits
        sizes = np.diff(visits.starts)[chosen]
        likes = spans(visits.starts[chosen], sizes)
        is_findable = self._is_findable[likes]
        rows = np.repeat(np.arange(len(chosen)), sizes)[is_findable]
        ones = np.ones(len(rows), np.float32)
        cells = (rows, visits.items[likes[is_findable]])
        return sp.csr_array((ones, cells), (len(chosen), len(self._items)))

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

    def _tell(self, table: transitions.Transitions, likes: np.ndarray) -> None:
        """Add some likes to the transitions. The timeline has them already."""
        users, firsts, counts = np.unique(
            self._visits.users[likes], return_index=True, return_counts=True
        )
        # What came long before is the same on both sides, and would cancel.
        before = self._likes_before(users, likes[firsts], _CONTEXT)
        after = self._likes_before(users, likes[firsts] + counts, _CONTEXT + counts)
        table.update(Visits(before), Visits(after), False)
