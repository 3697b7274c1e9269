"""Lists for users who had no like yet, from many moments of the log.

They need no U or V, so they can reach back to before the validation likes, and show what holds
from one month to the next. Other users' lists stand in beside them, as if those had no likes
either. That is a good prior where new users are few, and it shows the seasons.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.history.pairs import History
from cdlkeras.data.splits import pair_rows, spans
from cdlkeras.features import counters
from cdlkeras.features.query import Query
from cdlkeras.ranking.training.lists import Lists
from cdlkeras.ranking.training.timeline import Timeline
from cdlkeras.ranking.training.trial import Trial

_SHARE_OF_LOG = 0.6  # its latest part
_MOST_LIKES = 1_000_000
_PERIODS = 12
_LISTS_OF_EACH_KIND = 600


class NewUsers:
    """Two kinds of list: one for all of a user's likes in a period, and one for a single visit.

    Args:
        trial: One whose split holds out the end of the log.
        seed: Chooses the lists.
    """

    def __init__(self, trial: Trial, seed: int) -> None:
        self._trial = trial
        self._data = data = trial.split.log
        self._times = times = np.fmax(History.of_likes(data).times, -np.inf)
        share = min(_SHARE_OF_LOG, _MOST_LIKES / len(times))
        cuts = np.quantile(times, np.linspace(1 - share, 1, _PERIODS + 1), method="lower")
        self._timeline = self._timeline_after(cuts[0])

        # Each list is made from one like, the first of its user's period or any of a visit.
        likes = np.flatnonzero(times > cuts[0])
        likes = likes[np.argsort(times[likes], kind="stable")]
        users = pair_rows(data.likes)
        first_times = np.full(data.likes.shape[0], np.inf)
        np.minimum.at(first_times, users, times)
        is_of_new_user = times == first_times[users]
        rng = np.random.default_rng([seed, 7])

        def some_firsts(stretches: np.ndarray) -> np.ndarray:
            """Draw from the first likes of each user in each stretch: new users', and others'."""
            _, firsts = np.unique(stretches * len(first_times) + users[likes], return_index=True)
            shuffled = rng.permutation(likes[firsts])
            most = trial.affordable(4 * _LISTS_OF_EACH_KIND) // 4
            is_new = is_of_new_user[shuffled]
            return np.append(shuffled[is_new][:most], shuffled[~is_new][:most])

        of_periods = some_firsts(np.searchsorted(cuts, times[likes]))
        of_visits = some_firsts(np.unique(times[likes], return_inverse=True)[1])
        periods = np.searchsorted(cuts, times[of_periods])
        # New users' lists may be made earlier, so that they look as far ahead as validation does.
        # The others stay close to their moment, as a season's start needs.
        earlier_by = rng.integers(3, size=len(periods)) * is_of_new_user[of_periods]
        first_periods = np.maximum(periods - earlier_by, 1)
        chosen = np.append(of_periods, of_visits)
        starts = np.append(np.nextafter(cuts[first_periods - 1], np.inf), times[of_visits])
        stops = np.append(cuts[periods], times[of_visits])

        order = np.argsort(starts, kind="stable")
        self._users = users[chosen[order]]
        self._stands_in = ~is_of_new_user[chosen[order]]
        self._is_visit = order >= len(of_periods)
        self._starts = starts[order]
        self._stops = stops[order]

    def __len__(self) -> int:
        return len(self._users)

    def _timeline_after(self, time: float) -> Timeline:
        trial = self._trial
        likes = trial.all_likes
        start = float(trial.calendar.days(np.array(time)))
        earlier = counters.summaries(likes.take(likes.days <= start), len(trial.items) + 1)
        return Timeline(trial.calendar, earlier, start, likes.take(likes.days > start))

    def lists(self, step: int) -> Iterator[Lists]:
        """Yield every nth list."""
        trial = self._trial
        for numbers in trial.in_batches(np.arange(0, len(self), step)):
            moments = self._timeline.before(self._starts[numbers], self._is_visit[numbers])
            nothing = sp.csr_array((len(numbers), len(trial.items)), dtype=np.float32)
            history = History(nothing, np.zeros(0), np.zeros(0, bool))
            no_tastes = np.zeros((len(numbers), trial.items.width), np.float32)
            yield Lists(
                Query(trial.store, history, no_tastes, moment=moments),
                wanted=self._wanted(numbers),
                left_out=nothing,
                is_closed=moments.without_likes(),
                users=self._users[numbers],
                latest=moments.latest_items(),
                stands_in=self._stands_in[numbers],
            )

    def _wanted(self, numbers: np.ndarray) -> sp.csr_array:
        likes = self._data.likes
        users = self._users[numbers]
        lengths = likes.indptr[users + 1] - likes.indptr[users]
        entries = spans(likes.indptr[users], lengths)
        rows = np.repeat(np.arange(len(numbers)), lengths)
        times = self._times[entries]
        is_inside = (times >= self._starts[numbers][rows]) & (times <= self._stops[numbers][rows])
        cells = (rows[is_inside], likes.indices[entries[is_inside]])
        ones = np.ones(len(cells[0]), np.float32)
        return sp.csr_array((ones, cells), (len(numbers), likes.shape[1]))
