"""The encoder's output for many items at once, in a graph."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from cdlkeras.als.graphs import Share, Traced, concat_map, divided
from cdlkeras.data.content import Content
from cdlkeras.layers.contract import Batch, forms_of
from cdlkeras.recommending.encoding import require_own_tensorflow
from cdlkeras.training.feed import Feed, take

_ITEMS_AT_ONCE = 4096
_SEQUENCES_AT_ONCE = 1024


class Encoding:
    """Computes f_e of clean content, `[items, factors]`.

    Args:
        code_of: Gives the codes of one batch.
        reads: The forms of content that it needs.
        factors: The length of a code.
        strategy: Whose replicas can share the work.
    """

    def __init__(
        self,
        code_of: Callable[[Batch], tf.Tensor],
        reads: str,
        factors: int,
        strategy: tf.distribute.Strategy,
    ) -> None:
        self.factors = factors
        self.code_of = code_of
        self._reads = reads
        self._strategy = strategy
        self.graph = Traced(self._encode)

    def __call__(self, content: Content) -> np.ndarray:
        require_own_tensorflow()
        return np.array(self.of_feed(Feed(content, forms_of(self._reads))))

    def of_feed(self, feed: Feed, together: bool = False) -> tf.Tensor:
        """Encode all of a feed's items. With `together`, every worker must call it."""
        tensors = {form: feed.tensors[form] for form in forms_of(self._reads)}
        is_divided = together and self._strategy.num_replicas_in_sync > 1
        return self.graph(tensors, tf.constant(feed.items, tf.int64), is_divided)

    def _encode(self, tensors: Any, count: tf.Tensor, is_divided: bool) -> tf.Tensor:
        size = _SEQUENCES_AT_ONCE if self._reads == "tokens" else _ITEMS_AT_ONCE

        def encode_part(part: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            start = tf.cast(part, tf.int64) * size
            rows = tf.range(start, tf.minimum(start + size, count))
            return rows, self.code_of(take(tensors, rows))

        def encode_share(share: Share) -> tuple[tf.Tensor, tf.Tensor]:
            parts = tf.cast((count + size - 1) // size, tf.int32)
            return concat_map(encode_part, parts, share, self.factors)

        rows, codes = divided(self._strategy if is_divided else None, encode_share)
        return tf.gather(codes, tf.argsort(rows)) if is_divided else codes
