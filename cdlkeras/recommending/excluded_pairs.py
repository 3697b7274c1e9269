"""Items to leave out of single users' lists, such as those that they were sent last week."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.columns.values import IdColumn
from cdlkeras.data.facts import Ledger, digest
from cdlkeras.data.formats.table import NoRows
from cdlkeras.data.id_pairs import read_id_pairs
from cdlkeras.data.ids import Ids, id_list
from cdlkeras.data.options import ReadOptions
from cdlkeras.errors import examples


class ExcludedPairs:
    """Holds them by their ids, since a user or an item may be unknown, or be erased meanwhile."""

    def __init__(self, given: Any) -> None:
        """Read items by user id, or a file or a frame of pairs, or a list of those."""
        parts = []
        for source in given if isinstance(given, list | tuple) else [given]:
            with suppress(NoRows):  # as in the first week
                parts.append(_pairs_in(source))
        self._users = Ids(dict.fromkeys(one for users, _ in parts for one in users.ids), "user")
        self._items = Ids(dict.fromkeys(one for _, items in parts for one in items.ids), "item")
        rows = [self._users.find(users.ids)[users.codes] for users, _ in parts]
        columns = [self._items.find(items.ids)[items.codes] for _, items in parts]
        cells = tuple(np.concatenate([np.zeros(0, int), *one]) for one in (rows, columns))
        # The last row is empty, for the users who have no pair.
        shape = (len(self._users) + 1, len(self._items))
        self._pairs = sp.csr_array((np.ones(len(cells[0]), bool), cells), shape)

    def warn_if_foreign(self, users: Ids, items: Ids) -> None:
        """Warn if the pairs have none of a model's items, or none of its users."""
        for kind, own, known in (("item", self._items, items), ("user", self._users, users)):
            if len(own) and not (known.find(own) >= 0).any():
                warnings.warn(
                    f"The model knows no {kind} of the pairs to leave out. They look like "
                    f"{examples(own)}, and its own like {examples(known)}.",
                    stacklevel=4,
                )

    def follow_sign_ins(self, ledger: Ledger) -> None:
        """Deny an account the pairs of the guests that were merged into it."""
        if not ledger.accounts:
            return
        owners = [ledger.account_of(digest(user)) or user for user in self._users]
        users = Ids(dict.fromkeys(owners), "user")
        pairs = self._pairs.tocoo()
        cells = (users.find(owners)[pairs.row], pairs.col)
        self._pairs = sp.csr_array((pairs.data, cells), (len(users) + 1, len(self._items)))
        self._users = users

    def of(self, users: list[str], items: Ids) -> sp.csr_array:
        """Gather those of some users, `[users, items]`."""
        pairs = self._pairs[self._users.find(users) % self._pairs.shape[0]].tocoo()
        used, places = np.unique(pairs.col, return_inverse=True)
        columns = items.find(self._items.take(used))[places]
        cells = (pairs.row[columns >= 0], columns[columns >= 0])
        return sp.csr_array((np.ones(len(cells[0])), cells), (len(users), len(items)))


def _pairs_in(source: Any) -> tuple[IdColumn, IdColumn]:
    if not isinstance(source, Mapping):
        return read_id_pairs(source, ReadOptions())
    by_user = [id_list(items) for items in source.values()]
    items = [item for own in by_user for item in own]
    owners = np.repeat(np.arange(len(by_user)), list(map(len, by_user)))
    return IdColumn(id_list(source), owners), IdColumn(items, np.arange(len(items)))
