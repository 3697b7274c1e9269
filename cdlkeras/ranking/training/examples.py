"""What the trainer learns from: lists, each with its likes and a sample of the items it passed."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.blocks import cached_blocks
from cdlkeras.data.splits import pair_rows
from cdlkeras.evaluation.top_k import NOTHING, best, leave_out

_NEGATIVES = 128
_MOST_LIKES = 24  # of one list, which are enough
_LENGTH = 20  # of the list whose ideal DCG a list's likes are measured by
# The weights will move away from the guesses, so the sample reaches further down than they do.
_SHARPNESS = 0.7
_SHARE_AT_RANDOM = 0.5
_SHARE_OF_OTHERS = 0.5
_LEAST_EXPONENT = -30  # keeps float32 clear of its slow, subnormal numbers


class Columns(NamedTuple):
    """The items of each list that are looked at: first its negatives, and then its likes.

    Attributes:
        items: `[lists, negatives + likes]`.
        counts: How many items of the catalogue each negative stands for. Padding has 0.
        gains: What each like adds to its list's NDCG in the first place. Padding has 0.
    """

    items: np.ndarray
    counts: np.ndarray
    gains: np.ndarray

    @classmethod
    def of(
        cls,
        wanted: sp.csr_array,
        guesses: list[np.ndarray],
        rng: np.random.Generator,
        surely: np.ndarray | None = None,
    ) -> "Columns":
        """Take the likes, and draw negatives by priority sampling (Duffield and others, 2007).

        Args:
            wanted: The likes, `[lists, items]`.
            guesses: Some scores of that shape. The higher an item is by any, the likelier it is
                drawn. The first has -inf for those that a list may not hold.
            rng: Draws them.
            surely: Some items of each list that are always taken, `[lists, n]`.
        """
        list_count, item_count = wanted.shape
        lists = np.arange(list_count)[:, None]
        likes, gains = _likes_and_gains(wanted)
        gains *= np.take_along_axis(guesses[0], likes, axis=1) > -np.inf

        # Each list reads the same random numbers, from a start of its own.
        all_luck = 1 / (1 - rng.random(item_count + list_count, np.float32))
        luck = np.lib.stride_tricks.sliding_window_view(all_luck, item_count)[:list_count]
        # Whatever the guesses, training may come to favour what the other lists' users liked.
        of_others = np.bincount(wanted.indices, minlength=item_count) / max(wanted.nnz, 1)
        for_any_list = (_SHARE_OF_OTHERS * of_others + _SHARE_AT_RANDOM / item_count).astype(
            np.float32
        )
        priorities = np.empty(wanted.shape, np.float32)
        for block in cached_blocks(*wanted.shape):
            chances = _summed_softmax([scores[block] for scores in guesses]) + for_any_list
            if surely is not None:
                chances[lists[: len(chances)], surely[block]] = 1e6
            np.multiply(chances, luck[block], out=priorities[block])
            np.copyto(priorities[block], -np.inf, where=guesses[0][block] == -np.inf)
        drawn, drawn_priorities = best(leave_out(priorities, wanted, None), _NEGATIVES + 1)

        bars = drawn_priorities[:, -1:].clip(0)  # 0 if every item was taken
        negatives = np.maximum(drawn[:, :-1], 0)
        counts = np.maximum(bars * luck[lists, negatives] / drawn_priorities[:, :-1], 1)
        counts *= drawn[:, :-1] != NOTHING
        return cls(np.hstack([negatives, likes]), counts, gains)


def _summed_softmax(guesses: list[np.ndarray]) -> np.ndarray:
    total = np.zeros((), np.float32)
    for scores in guesses:
        weights = scores - scores.max(axis=1, keepdims=True, initial=-1e30)
        weights *= _SHARPNESS
        np.exp(np.maximum(weights, _LEAST_EXPONENT, out=weights), out=weights)
        weights /= weights.sum(axis=1, keepdims=True)
        total = np.add(weights, total, out=weights)
    return total


def _likes_and_gains(wanted: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.diff(wanted.indptr)
    lists = pair_rows(wanted)
    # Of many likes, every nth is used, and stands for n.
    steps = np.ceil(lengths / _MOST_LIKES).astype(int)[lists]
    places = np.arange(wanted.nnz) - wanted.indptr[lists]
    is_used = places % steps == 0
    cells = (lists[is_used], (places // steps)[is_used])

    ideal_dcg = np.cumsum(1 / np.log2(np.arange(_LENGTH) + 2))[np.minimum(lengths, _LENGTH) - 1]
    likes = np.zeros((len(lengths), min(lengths.max(initial=0), _MOST_LIKES)), np.int64)
    likes[cells] = wanted.indices[is_used]
    gains = np.zeros(likes.shape, np.float32)
    gains[cells] = (steps / ideal_dcg[lists])[is_used]
    return likes, gains


class Examples(NamedTuple):
    """Lists with their features. An offset is an item's score before anything is added to it.

    Attributes:
        negatives: Their features, `[lists, features, negatives]`.
        negative_offsets, counts: `[lists, negatives]`.
        likes: The features of all lists' likes, list by list, `[likes, features]`.
        like_offsets, gains: `[likes]`.
        like_counts: How many of those each list has.
        contexts: `[lists, contexts]`. The first is 1 throughout.
        users: Whose each list is, since one user's lists are not independent.
    """

    negatives: np.ndarray
    negative_offsets: np.ndarray
    counts: np.ndarray
    likes: np.ndarray
    like_offsets: np.ndarray
    gains: np.ndarray
    like_counts: np.ndarray
    contexts: np.ndarray
    users: np.ndarray

    @classmethod
    def of(
        cls,
        columns: Columns,
        features: list[np.ndarray],
        offsets: np.ndarray,
        contexts: np.ndarray,
        users: np.ndarray,
    ) -> "Examples":
        """Keep the lists that have a like and a negative. Features are shaped as the columns."""
        is_kept = (columns.gains.sum(axis=1) > 0) & (columns.counts.sum(axis=1) > 0)
        is_like = (columns.gains > 0) & is_kept[:, None]
        first_like = columns.counts.shape[1]
        values = np.stack(features, axis=1, dtype=np.float32)
        offsets = np.where(offsets > -np.inf, offsets, 0).astype(np.float32)
        return cls(
            negatives=values[is_kept, :, :first_like],
            negative_offsets=offsets[is_kept, :first_like],
            counts=columns.counts[is_kept],
            likes=values[..., first_like:].swapaxes(1, 2)[is_like],
            like_offsets=offsets[:, first_like:][is_like],
            gains=columns.gains[is_like],
            like_counts=is_like.sum(axis=1)[is_kept],
            contexts=contexts[is_kept],
            users=users[is_kept],
        )

    @classmethod
    def joined(cls, parts: list["Examples"]) -> "Examples":
        """Put together some that have the same number of negatives."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def plus(self, weights: np.ndarray) -> "Examples":
        """Add the features to the offsets, with these weights."""
        return self._replace(
            negative_offsets=self.negative_offsets + weights @ self.negatives,
            like_offsets=self.like_offsets + self.likes @ weights,
        )

    def with_offsets_as_feature(self) -> "Examples":
        """Add the offsets as a last feature, whose weight then adds to their 1."""
        return self._replace(
            negatives=np.concatenate([self.negatives, self.negative_offsets[:, None]], axis=1),
            likes=np.column_stack([self.likes, self.like_offsets]),
        )

    def negative_scores(self, weights: np.ndarray) -> np.ndarray:
        """Score the negatives, with these weights for each list, `[lists, features]`."""
        return self.negative_offsets + (weights[:, None] @ self.negatives)[:, 0]
