"""The twin of a `Request`'s filters, in TensorFlow ops. Unknown ids and tags match nothing."""

import re
from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from cdlkeras.data.items import as_label
from cdlkeras.recommending.catalogue import Catalogue
from cdlkeras.serving import kept
from cdlkeras.serving.graph_maths import SparseRows
from cdlkeras.serving.tokenizer import as_labels

Pairs = tuple[tf.Tensor, tf.Tensor]  # of a request's place in the batch, and an item's row


class Filters(NamedTuple):
    """Each is `[requests, n]`, padded with "". A row of padding alone sets no limit."""

    exclude: tf.Tensor
    only: tf.Tensor
    tags: tf.Tensor
    exclude_tags: tf.Tensor


class Filtering(tf.Module):
    """Holds which items have each tag."""

    def __init__(self, catalogue: Catalogue, item_rows: tf.lookup.StaticHashTable) -> None:
        labelled = catalogue.labelled
        rows = np.fromiter(chain.from_iterable(map(sorted, labelled.values())), np.int32)
        starts = np.cumsum([0, *map(len, labelled.values())])
        shape = (len(labelled), len(catalogue.titles))
        items_of_label = sp.csr_array((np.ones(len(rows), bool), rows, starts), shape)
        self.items_of_label = SparseRows(items_of_label, with_values=False)
        self.label_rows = kept.table(labelled)
        self.item_rows = item_rows
        # What `Catalogue.label_for` takes off a tag that is no label as it stands.
        columns = (f"^{re.escape(as_label(name))}=" for name in catalogue.form.columns)
        self._prefixes = "|".join([*columns, "^#+"])

    def applied(self, scores: tf.Tensor, filters: Filters) -> tf.Tensor:
        """Set to -inf the scores, `[requests, items]`, of whatever the filters leave out."""
        scores = _if_given(_without, scores, filters.exclude, self._named_items)
        scores = _if_given(_without, scores, filters.exclude_tags, self._tagged_items)
        scores = _if_given(_only, scores, filters.only, self._named_items)
        return _if_given(_only, scores, filters.tags, self._tagged_items)

    def _named_items(self, ids: tf.Tensor) -> Pairs:
        return _known(self.item_rows.lookup(ids))

    def _tagged_items(self, tags: tf.Tensor) -> Pairs:
        # Folding takes many ops, and most tags come as the catalogue spells them.
        as_given = self.label_rows.lookup(tags)
        all_are_found = tf.reduce_all((as_given != kept.UNKNOWN) | (tags == ""))
        requests, labels = _known(
            tf.cond(all_are_found, lambda: as_given, lambda: self._respelled(tags))
        )
        sources, items, _ = self.items_of_label.entries(labels)
        return tf.gather(requests, sources), items

    def _respelled(self, tags: tf.Tensor) -> tf.Tensor:
        labels = tf.reshape(as_labels(tf.reshape(tags, [-1])), tf.shape(tags))
        whole = self.label_rows.lookup(labels)
        bare = tf.strings.regex_replace(labels, self._prefixes, "", replace_global=False)
        return tf.where(whole != kept.UNKNOWN, whole, self.label_rows.lookup(bare))


def _known(rows: tf.Tensor) -> Pairs:
    places = tf.where(rows != kept.UNKNOWN)
    return places[:, 0], tf.gather_nd(rows, places)


def _if_given(
    apply: Callable[[tf.Tensor, Pairs, tf.Tensor], tf.Tensor],
    scores: tf.Tensor,
    names: tf.Tensor,
    find: Callable[[tf.Tensor], Pairs],
) -> tf.Tensor:
    """Apply one filter, which costs nothing in a batch that does not use it."""
    is_given = tf.reduce_any(names != "", axis=1)
    return tf.cond(
        tf.reduce_any(is_given), lambda: apply(scores, find(names), is_given), lambda: scores
    )


def _without(scores: tf.Tensor, pairs: Pairs, is_given: tf.Tensor) -> tf.Tensor:
    lowest = tf.fill(tf.shape(pairs[0]), -np.inf)
    return tf.tensor_scatter_nd_update(scores, tf.stack(pairs, axis=1), lowest)


def _only(scores: tf.Tensor, pairs: Pairs, is_given: tf.Tensor) -> tf.Tensor:
    cells = tf.stack(pairs, axis=1)
    unlimited = tf.where(is_given[:, None], -np.inf, scores)
    return tf.tensor_scatter_nd_update(unlimited, cells, tf.gather_nd(scores, cells))
