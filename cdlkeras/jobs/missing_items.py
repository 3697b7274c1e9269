"""Lets the catalogue follow the item table, when products leave it and when they come back."""

import warnings
from dataclasses import replace

import numpy as np

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history.item_edits import InTable, in_table, with_in_table
from cdlkeras.data.records import flags
from cdlkeras.errors import CDLError, examples
from cdlkeras.jobs.export_check import WrongExport


def following(data: Dataset, new: Dataset | None, remove: bool, force: bool) -> Dataset:
    """Warn of the listed items that `new`'s item table lacks, or `remove` them from the lists."""
    table = np.zeros(0, np.int64) if new is None else data.item_ids.find(new.described_items())
    if not len(table):
        if remove:
            raise CDLError("--remove-missing-items needs the whole item table. Give it as --items.")
        return data
    is_missing = ~flags(data.removed, len(data.item_ids))
    listed_count = np.count_nonzero(is_missing)
    is_missing[table] = False
    # An item that was added by itself may be younger than the export.
    awaited = [
        item for item, edits in data.ledger.edits.items() if in_table(edits) == InTable.NEVER
    ]
    is_missing[data.item_ids.find(awaited)] = False
    missing = data.item_ids.take(np.flatnonzero(is_missing))
    if not missing:
        return data

    count = f"{len(missing):,} of the {listed_count:,} listed items"
    if not remove:
        warnings.warn(
            f"{count} are not in the item table ({examples(missing)}), and stay in the lists. If "
            "the table is the whole catalogue, --remove-missing-items (remove_missing_items=True) "
            "takes them out.",
            stacklevel=3,
        )
        return data
    if 2 * len(missing) > listed_count and not force:
        raise WrongExport(f"its item table lacks {count}, which would all be removed")
    edits = dict(data.ledger.edits)
    edits |= {item: with_in_table(edits.get(item, {}), InTable.NO_MORE) for item in missing}
    removed = flags(data.removed, len(data.item_ids)) | is_missing
    return replace(data, removed=removed, ledger=replace(data.ledger, edits=edits))
