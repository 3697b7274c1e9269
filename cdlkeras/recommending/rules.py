"""Two of a shopkeeper's rules, which work on a ranked list: `at_most` and `pin`."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from cdlkeras.evaluation.ranking import NOTHING, Ranked
from cdlkeras.recommending.catalogue import Catalogue


def within_limits(
    catalogue: Catalogue, rows: np.ndarray, pinned: Sequence[int], limits: Mapping[str, int], k: int
) -> list[int]:
    """Pick up to `k` places of one ranking, from the top, so that no value comes too often.

    Args:
        catalogue: Has the items' values.
        rows: The ranking.
        pinned: Items that are listed anyway. They use up their values' room first.
        limits: The most items for each value, by the folded name of its column.
        k: How many to pick.
    """
    is_open = rows != NOTHING
    counts: Counter[str] = Counter()

    def count(row: int) -> None:
        for label in catalogue.labels_of(row):
            column, has_column, _ = label.partition("=")
            if has_column and column in limits:
                counts[label] += 1
                if counts[label] == limits[column]:
                    is_open[catalogue.mask_of(label)[rows]] = False

    for row in pinned:
        count(row)
        is_open[rows == row] = False
    places: list[int] = []
    while len(places) < k and is_open.any():
        place = int(is_open.argmax())
        places.append(place)
        is_open[place] = False
        count(int(rows[place]))
    return places


def with_pins(others: Ranked, pins: Ranked, place_of: Mapping[int, int], k: int) -> Ranked:
    """Put pinned items into one list at their places, from 0, or at its end if it is shorter."""
    rows, scores = (values.tolist() for values in others)
    pin_rows, pin_scores = (values.tolist() for values in pins)
    for row, score in sorted(zip(pin_rows, pin_scores, strict=True), key=lambda x: place_of[x[0]]):
        rows.insert(place_of[row], row)
        scores.insert(place_of[row], score)
    return np.array(rows[:k], np.int64), np.array(scores[:k], np.float32)
