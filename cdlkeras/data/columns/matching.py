"""Whether the two files mean the same items by their ids, and mending those that were damaged."""

import re
from collections import Counter

import numpy as np

from cdlkeras.data.columns.item_table import Items
from cdlkeras.data.columns.pairs import Pairs
from cdlkeras.data.formats.table import warning
from cdlkeras.data.ids import Ids
from cdlkeras.errors import CDLError, examples

_MIN_OVERLAP = 0.2
_PADDABLE = re.compile(r"\d{4,}[\dXx]", re.ASCII)


def match_ids(pairs: Pairs, items: Items, known: Ids, offset: int | None) -> None:
    """The item table's ids take the interactions' spelling, which later logs will have too."""
    _mend_shift(pairs, items, offset)
    found = items.ids.find(pairs.items.ids) >= 0
    if not found.all():
        _mend_zeros([pairs.items.ids[row] for row in np.flatnonzero(~found)], pairs, items)
        _require_overlap(pairs, items, known)


def _mend_shift(pairs: Pairs, items: Items, offset: int | None) -> None:
    """One file counts from 0 and the other from 1, so nearly every id matches, and wrongly."""
    if not all(re.fullmatch(r"0|[1-9]\d{0,17}", id, re.ASCII) for id in items.ids):
        if offset:
            raise CDLError(f"{items.name}: --id-offset needs ids that are whole numbers.")
        return
    listed = np.array(list(items.ids), np.int64)
    if offset is None and all(
        id.isascii() and id.isdecimal() and len(id) < 19 for id in pairs.items.ids
    ):
        used, first = np.array(pairs.items.ids, np.int64), int(listed.min())
        shift = {1: -1, 0: 1}.get(first, 0) if np.ptp(listed) + 1 == len(listed) > 2 else 0
        if (
            shift
            and len(used)
            and np.isin(used - shift, listed).all()
            and not np.isin(used, listed).all()
        ):
            problem = f"its ids count from {first}, and those in {pairs.name} from {first + shift}"
            # Line numbers are known to start at 0. A table's stray id may be just that.
            if pairs.item_column is None or len(used) == len(listed):
                offset = shift
                fix = "so they were shifted. If that is wrong, give --id-offset 0."
            else:
                fix = "so each item may get its neighbour's text. "
                fix += f"If so, give --id-offset {shift}; if not, 0."
            items.notes.append(warning(items.name, f"{problem}, {fix}"))
    if offset:
        items.ids = Ids((listed + offset).tolist(), "item")


def _mend_zeros(unmatched: list[str], pairs: Pairs, items: Items) -> None:
    """A spreadsheet takes the leading zeros from an ISBN or a barcode."""
    bare = Counter(id.lstrip("0") for id in unmatched)
    spelling = {id.lstrip("0"): id for id in unmatched if bare[id.lstrip("0")] == 1}
    used, listed = set(pairs.items.ids), Counter(id.lstrip("0") for id in items.ids)
    mended = {
        id: full
        for id in items.ids
        if id not in used
        and (full := spelling.get(id.lstrip("0")))
        and listed[id.lstrip("0")] == 1
        and _PADDABLE.fullmatch(max(id, full, key=len))
    }
    if mended:
        items.ids = Ids((mended.get(id, id) for id in items.ids), "item")
        old, new = next(iter(mended.items()))
        items.notes.append(
            f"matched {len(mended):,} id(s) that differ only in leading zeros: {old!r} is {new!r}"
        )


def _require_overlap(pairs: Pairs, items: Items, known: Ids) -> None:
    found = (items.ids.find(pairs.items.ids) >= 0) | (known.find(pairs.items.ids) >= 0)
    # Text for only the best-known items is fine, so the share of rows counts too.
    if len(found) and max(found.mean(), found[pairs.items.codes].mean()) < _MIN_OVERLAP:
        unmatched = (pairs.items.ids[row] for row in np.flatnonzero(~found))
        swapped = np.mean(items.ids.find(pairs.users.ids) >= 0) > 0.8
        hint = "The user ids match instead: are the columns swapped? " if swapped else ""
        raise CDLError(
            f"The item ids hardly overlap: {found.sum():,} of the {len(found):,} in {pairs.name} "
            f"are in {items.name}. The first has {examples(unmatched)}; the second has "
            f"{examples(items.ids)}. {hint}Check the files, --item-column and --id-column."
        )
