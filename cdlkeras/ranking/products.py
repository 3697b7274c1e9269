"""Writes the whole score as products of a users' side and an items' side, for the exports."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.features.cooccurrence import CosineTable
from cdlkeras.features.feature import TableFeature, raised
from cdlkeras.ranking.ranker import Ranker
from cdlkeras.ranking.scores import Scores


class SparseProduct(NamedTuple):
    """Part of the scores, as `[users, n]` times `[n, items]`."""

    users: sp.csr_array
    items: sp.csr_array


def joined(products: list[SparseProduct]) -> SparseProduct | None:
    """Make the product that is the sum of some. None if there are none."""
    if not products:
        return None
    user_sides, item_sides = zip(*products, strict=True)
    return SparseProduct(sp.hstack(user_sides, format="csr"), sp.vstack(item_sides, format="csr"))


def table_blocks(ranker: Ranker) -> list[tuple[type[CosineTable], float]]:
    """List each table with each of its powers that counts for anyone."""
    return list(dict.fromkeys((one.table, one.power) for one in ranker.of_kind(TableFeature)))


def of_tables(scores: Scores) -> SparseProduct | None:
    """Write what the tables add. Each of `table_blocks` has as many rows as there are items."""
    query = scores.query
    visits = query.visits
    item_count = len(query.store.items)
    products = []
    for table, power in table_blocks(scores.ranker):
        cosines = query.store.source(table).rows(np.arange(item_count))
        cosines.data = raised(cosines.data, power)
        weights = scores.like_weights.get(table, {}).get(power, np.zeros(len(visits.items)))
        entries = (weights.astype(np.float32), visits.items, visits.bounds)
        likes = sp.csr_array(entries, (len(query), item_count), copy=True)
        likes.eliminate_zeros()
        products.append(SparseProduct(likes, cosines))
    return joined(products)


def of_pairs(scores: Scores) -> sp.csr_array | None:
    """Write what the pair features add, as `[users, items]`."""
    if not scores.of_pairs:
        return None
    users, items, values = map(np.concatenate, zip(*scores.of_pairs.values(), strict=True))
    return sp.csr_array((values, (users, items)), scores.query.history.pairs.shape)
