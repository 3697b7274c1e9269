"""What a column of numbers is, by its values: ratings, yes or no, counts, or none of these."""

import numpy as np

from cdlkeras.errors import CDLError, examples

_LIKE_FROM_SHARE_OF_SCALE = 0.8
_MIN_SHARE_OF_LIKES = 0.02
_FEW_LIKES = 0.2
_USUAL_TOPS = (5, 10)
_MOST_STRAYS = 0.02  # as a share of all values
_CLIFF = 20  # the end of a scale has so many times the values of all that lie beyond it
_CLIFF_AT_A_USUAL_TOP = 4


def without_strays(values: np.ndarray) -> np.ndarray:
    """Leave out the few values beyond either end of a scale, such as one 6 among five stars."""
    distinct, counts = np.unique(values, return_counts=True)

    def end(counts_inward: np.ndarray, cliffs: np.ndarray | int) -> int:
        beyond = np.cumsum(counts_inward) - counts_inward
        is_end = (beyond <= _MOST_STRAYS * len(values)) & (beyond * cliffs <= counts_inward)
        return int(np.flatnonzero(is_end)[-1])

    if not len(values):
        return values
    cliffs = np.where(np.isin(distinct, _USUAL_TOPS), _CLIFF_AT_A_USUAL_TOP, _CLIFF)
    low = distinct[end(counts, _CLIFF)]
    top = distinct[-1 - end(counts[::-1], cliffs[::-1])]
    return values[(values >= low) & (values <= top)] if low < top else values


def is_yes_or_no(values: np.ndarray) -> bool:
    """Tell whether the values are two or three of -1, 0 and 1."""
    distinct = set(np.unique(without_strays(values)).tolist())
    return len(distinct) > 1 and distinct <= {-1, 0, 1}


def is_count(values: np.ndarray) -> bool:
    """Tell whether values are mostly small, with a long tail. Ratings crowd toward their top."""
    on_scale = without_strays(values)
    if on_scale.max() in _USUAL_TOPS and np.median(on_scale) > on_scale.max() / 2:
        return False
    top = values.max()
    if values.min() < 0:
        return False
    if top <= max(_USUAL_TOPS):
        are_whole = np.all(values % 1 == 0)
        are_mostly_one = np.mean(values == 1) > 0.5 and np.mean(values >= 0.8 * top) < 0.1
        return bool(are_whole and top > 2 and are_mostly_one)
    # A few outliers above a scale are no tail: 99 may stand for "unrated".
    return bool(np.median(values) <= top / 4 and len(np.unique(values[values > 10])) > 1)


def is_scale(values: np.ndarray) -> bool:
    """Tell whether the values go in whole or half steps up to 5 or 10."""
    values = without_strays(values)
    in_steps = np.all(values * 2 % 1 == 0) and len(np.unique(values)) > 1
    in_range = values.min() >= -1 and 4 <= values.max() <= max(_USUAL_TOPS)
    return bool(in_steps and in_range and not is_count(values))


def unrated_mark(ratings: np.ndarray) -> float | None:
    """Find what stands for no rating: -1 below a scale, or 0 if it outnumbers the next."""
    values, counts = np.unique(ratings[~np.isnan(ratings)], return_counts=True)
    if len(values) < 2 or values[-1] < 4:
        return None
    if values[0] == -1 or (values[0] == 0 and counts[0] > 1.5 * counts[1]):
        return float(values[0])
    return None


def _top_fifth(ratings: np.ndarray) -> float:
    low = float(ratings.min())
    top = float(ratings.max())
    is_signed = low < 0 < top and low <= -top / 2
    bottom = -max(top, -low) if is_signed else 0
    return round(bottom + _LIKE_FROM_SHARE_OF_SCALE * (top - bottom), 6)


def _guessed(ratings: np.ndarray) -> tuple[float, str | None]:
    """Take the top fifth of the scale. Returns any doubt too."""
    least = _top_fifth(ratings)
    on_scale = without_strays(ratings)
    least_on_scale = _top_fifth(on_scale)
    if np.any((on_scale >= np.float32(least)) != (on_scale >= np.float32(least_on_scale))):
        strays = examples(f"{value:g}" for value in np.setdiff1d(ratings, on_scale))
        return least_on_scale, (
            f"the ratings run from {on_scale.min():g} to {on_scale.max():g}, but for "
            f"{len(ratings) - len(on_scale):,} ({strays}), which do not move the threshold"
        )
    share = np.mean(ratings >= np.float32(least))
    if share < _FEW_LIKES:
        scale = f"{ratings.min():g} to {ratings.max():g}"
        return least, f"the ratings run from {scale}, and only {share:.0%} reach {least:g}"
    return least, None


def threshold(
    name: str, ratings: np.ndarray, given: float | None, may_be_none: bool
) -> tuple[float, str | None]:
    """Check a given least like, or else guess one. Returns any doubt about the guess too."""
    if not len(ratings):
        raise CDLError(
            f"{name}: the ratings are all blank. Use --rating-column none if every row is a like."
        )
    low = float(ratings.min())
    top = float(ratings.max())
    least, doubt = _guessed(ratings) if given is None else (float(given), None)

    share = float(np.mean(ratings >= np.float32(least)))
    is_bad_guess = given is None and (top <= 0 or share < _MIN_SHARE_OF_LIKES)
    if is_bad_guess or not (share or may_be_none):
        raise CDLError(
            f"{name}: ratings run from {low:g} to {top:g}, and {share:.1%} reach {least:g}. Set "
            "--min-rating; or --count-column if they are counts; or --rating-column none if every "
            "row is a like."
        )
    return least, doubt
