"""What a system is asked and is judged by, and how a log is cut into such tasks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.clock import clock_for
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import users_of
from cdlkeras.data.history import cutting
from cdlkeras.data.history.occasions import Occasions
from cdlkeras.data.history.pairs import History
from cdlkeras.data.records import flags
from cdlkeras.data.times import are_seconds
from cdlkeras.evaluation import metrics
from cdlkeras.evaluation.top_k import batches, best, leave_out

# The first leaves out what a user has had. The second does not, and wants only one order.
Goal = Literal["new likes", "next order"]
Scorer = Callable[[slice], np.ndarray]  # from some of a task's users to `[those, items]`

_LONGEST_WINDOW = 10  # a window is at most a tenth of the likes
_RANDOM_SHARE = 0.2


@dataclass(frozen=True)
class Task:
    """Some users' lists. Each matrix is `[users, items]`.

    Attributes:
        users: Their rows in the data.
        given: Their likes to go by. Where lists may repeat, an item comes once for each purchase.
        wanted: Their likes to find.
        left_out: The pairs that no list may hold.
        allowed: The items that a list may hold, or None for all.
    """

    users: np.ndarray
    given: History
    wanted: sp.csr_array
    left_out: sp.csr_array
    allowed: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.users)

    def take(self, places: np.ndarray) -> "Task":
        """Keep some of the users."""
        parts = (self.given.take(places), self.wanted[places], self.left_out[places])
        return Task(self.users[places], *parts, self.allowed)

    def lists(self, scorer: Scorer, k: int) -> np.ndarray:
        """Rank by some scores under the task's rules, `[users, k]`."""
        parts = []
        for batch in batches(*self.wanted.shape):
            scores = np.array(scorer(batch), np.float32, order="C")
            parts.append(best(leave_out(scores, self.left_out[batch], self.allowed), k)[0])
        return np.concatenate(parts)

    def per_user(self, lists: np.ndarray, k: int) -> dict[str, np.ndarray]:
        """Measure each user's list."""
        hits = metrics.hits_in(lists, self.wanted)
        by_name = metrics.per_user(hits, np.diff(self.wanted.indptr), [k])
        del by_name[f"map@{metrics.MAP_CUTOFF}"]  # which would need far longer lists
        return by_name


def with_purchases(data: Dataset, users: np.ndarray) -> History:
    """Gather some ascending users' likes, with an entry for each time that they liked an item."""
    occasions = Occasions.of_users(data, users)
    return occasions.by_row(users_of(occasions.keys), (len(users), len(data.item_ids)))


@dataclass(frozen=True)
class Window:
    """What every system may learn from, and what it is then judged on. They have the same ids."""

    past: Dataset
    later: Dataset

    def task(self, goal: Goal, most_users: int) -> Task:
        """Ask for everyone who has something to find, new users too; or for a sample of them."""
        past = self.past
        later = self.later
        if goal == "next order":
            later = cutting.next_orders(cutting.with_repeats(later))
        users = np.flatnonzero(np.diff(later.likes.indptr))
        users = np.sort(np.random.default_rng(0).permutation(users)[:most_users])
        allowed = ~flags(past.removed, len(past.item_ids))
        if goal == "next order":
            given, left_out = with_purchases(past, users), past.dismissed
        else:
            given, left_out = History.of_likes(past, users), past.seen
        return Task(users, given, later.likes[users], left_out[users], allowed)


def kind_of_windows(data: Dataset) -> Literal["time", "order", "random"]:
    """Tell what the likes can be cut by."""
    clock = clock_for(data)
    # Orders of one date are set a millisecond apart, which is no passing of time.
    if len(clock) and not (are_seconds(clock) and np.ptp(clock) < 1):
        return "time"
    return "order" if data.times is None and data.order is not None else "random"


def windows_of(data: Dataset, count: int) -> list[Window]:
    """Cut the end of a log into windows, oldest first. Without an order they are random splits."""
    if kind_of_windows(data) == "random":
        return [Window(*data.split(_RANDOM_SHARE, seed)) for seed in range(count)]
    parts = max(_LONGEST_WINDOW, 2 * count)
    windows = []
    rest = data
    for number in range(count):
        rest, later = rest.split(1 / (parts - number), by="time")
        windows.append(Window(_without_future_items(rest, later), later))
    return windows[::-1]


def _without_future_items(past: Dataset, later: Dataset) -> Dataset:
    """Keep out of the lists the items whose dates say that they came after the window."""
    if past.item_times is None or later.times is None:
        return past
    is_unliked = past.like_counts() + later.like_counts() == 0
    came_later = is_unliked & (past.item_times > np.fmax.reduce(later.times, initial=-np.inf))
    return replace(past, removed=flags(past.removed, len(came_later)) | came_later)
