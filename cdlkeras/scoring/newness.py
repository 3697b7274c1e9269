"""What an item scores for having no like yet, and for being new."""

import numpy as np
import scipy.sparse as sp

from cdlkeras.evaluation.ranking import best, leave_out
from cdlkeras.scoring.term import Column, ItemTerm, Weight

TERM = ItemTerm(
    Column.BIAS, {"unliked": Weight(), "new": Weight()}, lambda items: [~items.liked, items.new]
)
KNOWN = "knows_newness"  # saved among the weights: 1 if the recent past showed what new is worth
LIFT = "neighbours_lift"  # and how far neighbours, which unliked items lack, raise a list's last
_FAIR_LENGTH = 20


def fair_slope(now: np.ndarray, as_new: np.ndarray) -> float:
    """The weight on u·f_e with which new items' scores spread as widely as the others'."""
    wide, narrow = (
        float(scores[:, :: 1 + scores.shape[1] // 4096].std(axis=1).mean())
        for scores in (now, as_new)
    )
    return wide / max(narrow, 0.1)


def fair_bias(now: np.ndarray, as_new: np.ndarray, seen: sp.csr_array, share: float) -> float:
    """The bias with which a `share` of the items, if new, would get as many top places as now."""
    length = int(np.clip(_FAIR_LENGTH * share, 1, max(now.shape[1] // 10, 1)))
    bar = best(leave_out(now, seen, None), length)[1][:, -1:]
    margins = leave_out(as_new, seen, None)
    margins -= np.where(np.isfinite(bar), bar, np.inf)
    # A user has only so many places, however many items would suit them.
    margins = best(margins, 3 * length)[1].ravel()
    needed = np.sort(margins[np.isfinite(margins)])[-length * len(now) :]
    return -float(needed[0]) if len(needed) else 0.0
