"""Notices when training has given all items nearly the same code."""

import warnings

import numpy as np

_LEFT_OF_WIDEST = 0.1
_ALIKE_ANYWAY = 0.005  # codes that never differed by more have nothing to lose


class CollapseWatch:
    """Compares how much the codes differ with the most that they have, and warns once."""

    def __init__(self) -> None:
        self._widest = 0.0
        self._latest = 0.0

    def note(self, codes: np.ndarray) -> None:
        """Take in a sample of the items' codes."""
        length = float(np.linalg.norm(codes))
        spread = float(np.linalg.norm(codes - codes.mean(axis=0)))
        self._latest = spread / length if length else 0.0
        self._widest = max(self._widest, self._latest)

    def warn_if_collapsed(self, learning_rate: float | None) -> None:
        """Warn if little is left of the codes' differences."""
        if not self._latest < _LEFT_OF_WIDEST * self._widest or self._widest < _ALIKE_ANYWAY:
            return
        rate = "" if learning_rate is None else f" of {learning_rate:.2g}"
        warnings.warn(
            f"The items' codes have collapsed: they differ by {self._latest:.1%} of their length, "
            f"and did by {self._widest:.0%}, so new items would all be placed alike. The usual "
            f"cause is that the learning rate{rate} is too high for this encoder; a pre-trained "
            "transformer needs about 3e-5. Start again from its first weights, and compile with "
            "a lower rate. A strong penalty on the weights or the codes does the same.",
            stacklevel=3,
        )
        self._widest = self._latest
