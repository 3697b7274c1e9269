"""Whether new files plainly do not belong to a model. Growth, however large, passes."""

import numpy as np

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import pair_keys, places_of
from cdlkeras.data.history.pairs import keys_of
from cdlkeras.data.splits import pair_rows
from cdlkeras.errors import CDLError, examples
from cdlkeras.jobs import renaming

_LEAST_ROWS = 20  # fewer show nothing plainly, and do little harm
_HARDLY_ANY = 0.02


class WrongExport(CDLError):
    """New files do not fit the model. `reason` says why, and names no id."""

    def __init__(self, reason: str, details: str = "") -> None:
        super().__init__(
            f"The new files do not fit this model: {reason}{details}. Nothing was changed. Check "
            "them with `cdlkeras inspect`, or give --force (force=True) if they are right."
        )
        self.reason = reason


def require_fitting(old: Dataset, new: Dataset) -> None:
    """Raise `WrongExport` if `new` has its columns swapped, other ids, or another shop's rows."""
    has_rows = new.likes.nnz >= _LEAST_ROWS
    if has_rows and _is_swapped(old, new):
        raise WrongExport("the user and the item columns seem to be swapped")
    for kind, signs in (("items", renaming.of_items), ("users", renaming.of_users)):
        for sign, renamed in signs(old, new):
            was, has_become = renamed[0]
            raise WrongExport(
                f"{len({one for _, one in renamed}):,} unknown ids are known {kind}, {sign}",
                f", as {examples([has_become])} is {examples([was])}",
            )
    if has_rows:
        _refuse_strangers(old, new)


def _is_swapped(old: Dataset, new: Dataset) -> bool:
    """Tell whether the model knows far more of the rows when they are read the other way round."""
    user_rows = pair_rows(new.likes)
    item_rows = new.likes.indices
    known_pairs = keys_of(old.likes)

    def known_share(users: np.ndarray, items: np.ndarray) -> float:
        # Where both kinds of id are small numbers, only whole pairs tell them apart.
        pairs = places_of(known_pairs, pair_keys(users, items.astype(np.int32)))
        return float(np.mean(users >= 0) + np.mean(items >= 0) + np.mean(pairs >= 0))

    as_read = known_share(
        old.user_ids.find(new.user_ids)[user_rows], old.item_ids.find(new.item_ids)[item_rows]
    )
    turned = known_share(
        old.user_ids.find(new.item_ids)[item_rows], old.item_ids.find(new.user_ids)[user_rows]
    )
    return turned > as_read + 0.5


def _refuse_strangers(old: Dataset, new: Dataset) -> None:
    """Refuse rows that have nothing to do with the model's items."""
    is_known_item = old.item_ids.find(new.item_ids) >= 0
    liked = new.likes.indices
    if is_known_item[liked].mean() > _HARDLY_ANY:
        return
    details = (
        f". Its items look like {examples(old.item_ids)}, and theirs like {examples(new.item_ids)}"
    )
    is_known_user = old.user_ids.find(new.user_ids) >= 0
    if is_known_user[pair_rows(new.likes)].mean() <= _HARDLY_ANY:
        raise WrongExport("it knows hardly any of their users or their items", details)
    # A catalogue may turn over in a day, as the news does, but then its new items are described.
    if old.content.has_any().mean() > 0.5 and new.content.has_any()[liked].mean() < 0.5:
        raise WrongExport("it knows hardly any of their items, and they come with no text", details)
