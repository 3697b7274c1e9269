"""Whether the two files mean the same items by their ids, and mending those that were damaged."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from cdlkeras.data.columns.item_table import Items
from cdlkeras.data.columns.pairs import Pairs
from cdlkeras.data.formats.table import warning
from cdlkeras.data.ids import Ids
from cdlkeras.errors import CDLError, examples

_MIN_OVERLAP = 0.2
_PADDABLE = re.compile(r"\d{4,}[\dXx]", re.ASCII)


def match_ids(pairs: Pairs, items: Items, known: Ids, offset: int | None) -> None:
    """Give the item table's ids the interactions' spelling, which later logs will have too."""
    _mend_shift(pairs, items, offset)
    is_unlisted = items.ids.find(pairs.items.ids) < 0
    if is_unlisted.any():
        _mend_zeros([pairs.items.ids[row] for row in np.flatnonzero(is_unlisted)], pairs, items)
        _require_overlap(pairs, items, known)


def _mend_shift(pairs: Pairs, items: Items, offset: int | None) -> None:
    """Mend files of which one counts from 0 and one from 1, so that ids match, and wrongly."""
    if not all(re.fullmatch(r"0|[1-9]\d{0,17}", item, re.ASCII) for item in items.ids):
        if offset:
            raise CDLError(f"{items.name}: --id-offset needs ids that are whole numbers.")
        return
    listed = np.array(list(items.ids), np.int64)
    shift = _likely_shift(listed, pairs.items.ids) if offset is None else 0
    if shift:
        first = int(listed.min())
        problem = f"its ids count from {first}, and those in {pairs.name} from {first + shift}"
        # Line numbers are known to start at 0. A table's stray id may be just that.
        if pairs.item_column is None or len(pairs.items.ids) == len(listed):
            offset = shift
            fix = "so they were shifted. If that is wrong, give --id-offset 0."
        else:
            fix = (
                "so each item may get its neighbour's text. "
                f"If so, give --id-offset {shift}; if not, 0."
            )
        items.notes.append(warning(items.name, f"{problem}, {fix}"))
    if offset:
        items.ids = Ids((listed + offset).tolist(), "item")


def _likely_shift(listed: np.ndarray, used_ids: list[str]) -> int:
    """Return 1 or -1 if the used ids fit the listed ones only when those are shifted so; else 0."""
    if not all(item.isascii() and item.isdecimal() and len(item) < 19 for item in used_ids):
        return 0
    has_no_gaps = np.ptp(listed) + 1 == len(listed)
    if not has_no_gaps or len(listed) <= 2:
        return 0
    shift = {1: -1, 0: 1}.get(int(listed.min()), 0)
    used = np.array(used_ids, np.int64)
    fits_as_it_is = np.isin(used, listed).all()
    fits_when_shifted = np.isin(used - shift, listed).all()
    return shift if fits_when_shifted and not fits_as_it_is else 0


def _mend_zeros(unmatched: list[str], pairs: Pairs, items: Items) -> None:
    """Match ISBNs or barcodes from which a spreadsheet has taken the leading zeros."""
    in_pairs = _by_unique_digits(unmatched)
    used = set(pairs.items.ids)
    mended = {}
    for digits, listed in _by_unique_digits(items.ids).items():
        if listed in used or digits not in in_pairs:
            continue
        if _PADDABLE.fullmatch(max(listed, in_pairs[digits], key=len)):
            mended[listed] = in_pairs[digits]
    if mended:
        items.ids = Ids((mended.get(item, item) for item in items.ids), "item")
        old, new = next(iter(mended.items()))
        items.notes.append(
            f"matched {len(mended):,} id(s) that differ only in leading zeros: {old!r} is {new!r}"
        )


def _by_unique_digits(ids: Sequence[str]) -> dict[str, str]:
    """Map each id without its leading zeros to the id, where only one id gives that."""
    counts = Counter(item.lstrip("0") for item in ids)
    return {item.lstrip("0"): item for item in ids if counts[item.lstrip("0")] == 1}


def _require_overlap(pairs: Pairs, items: Items, known: Ids) -> None:
    """Raise an error if the item table is about other items than the interactions."""
    matches = (items.ids.find(pairs.items.ids) >= 0) | (known.find(pairs.items.ids) >= 0)
    # Text for only the best-known items is fine, so the share of rows counts too.
    if len(matches) and max(matches.mean(), matches[pairs.items.codes].mean()) < _MIN_OVERLAP:
        unmatched = (pairs.items.ids[row] for row in np.flatnonzero(~matches))
        swapped = np.mean(items.ids.find(pairs.users.ids) >= 0) > 0.8
        hint = "The user ids match instead: are the columns swapped? " if swapped else ""
        raise CDLError(
            f"The item ids hardly overlap: {matches.sum():,} of the {len(matches):,} in "
            f"{pairs.name} are in {items.name}. The first has {examples(unmatched)}; the second "
            f"has {examples(items.ids)}. {hint}Check the files, --item-column and --id-column."
        )
