"""What is remembered of a chain of draws, in bounded memory, and whether it has mixed."""

from collections import deque
from collections.abc import Sequence

import numpy as np

_PROBES = 64
_MAX_TRACE = 1000


class Chain:
    """The running mean of U and V, a uniform sample of `keep` draws, and some scores' traces."""

    def __init__(self, users: np.ndarray, items: np.ndarray, keep: int, seed: int) -> None:
        self.count = 0
        self._keep = keep
        self._rng = np.random.default_rng(seed)
        # Differences from the start are small, so half precision loses little of them.
        self._start = (users, items)
        self._shifts = (np.zeros_like(users), np.zeros_like(items))
        self._kept: list[list[np.ndarray]] = []
        self._probes = [self._rng.integers(len(side), size=_PROBES) for side in self._start]
        self._trace: deque[np.ndarray] = deque(maxlen=_MAX_TRACE)

    def add(
        self, users: np.ndarray, items: np.ndarray, expected: Sequence[np.ndarray] | None = None
    ) -> None:
        """Record a draw. The means take `expected`: U and V with the same average, less noisy."""
        self.count += 1
        averaged = expected or (users, items)
        for shift, start, side in zip(self._shifts, self._start, averaged, strict=True):
            shift += (side - start - shift) / self.count
        slot = len(self._kept) if self.count <= self._keep else int(self._rng.integers(self.count))
        if slot < self._keep:
            moves = (users - self._start[0], items - self._start[1])
            self._kept[slot : slot + 1] = [[move.astype(np.float16) for move in moves]]
        self._trace.append(np.sum(users[self._probes[0]] * items[self._probes[1]], axis=1))

    def means(self) -> list[np.ndarray]:
        """Return the posterior means of U and V."""
        return [start + shift for start, shift in zip(self._start, self._shifts, strict=True)]

    def deviations(self, side: int) -> np.ndarray:
        """Return the kept draws of U (0) or V (1) less their mean, `[draws, rows, K]`."""
        shift = self._shifts[side]
        return np.stack([(draw[side] - shift).astype(np.float16) for draw in self._kept])

    def diagnostics(self) -> dict[str, float]:
        """Return R-hat and the effective size, as medians over the traced scores."""
        if len(self._trace) < 4:
            return {"rhat": np.nan, "ess": np.nan}
        trace = np.array(self._trace, np.float64)
        return {
            "rhat": float(np.median(split_rhat(trace))),
            "ess": float(np.median(effective_size(trace))),
        }


def split_rhat(trace: np.ndarray) -> np.ndarray:
    """Compute Gelman and Rubin's statistic for the halves of `[draws, quantities]`. 1 is mixed."""
    half = len(trace) // 2
    halves = np.stack([trace[:half], trace[-half:]])
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    between = halves.mean(axis=1).var(axis=0, ddof=1)
    return np.sqrt((half - 1) / half + between / within)


def effective_size(trace: np.ndarray) -> np.ndarray:
    """Estimate how many independent draws a trace is worth, by Geyer's positive sequence."""
    count = len(trace)
    spectrum = np.abs(np.fft.rfft(trace - trace.mean(axis=0), 2 * count, axis=0)) ** 2
    covariances = np.fft.irfft(spectrum, axis=0)[: count - count % 2]
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    time = 2 * np.sum(pairs * np.cumprod(pairs > 0, axis=0), axis=0) - 1
    return count / np.maximum(time, 1)
