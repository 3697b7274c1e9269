"""The encoder's output for many items at once, in a graph."""

import zlib
from typing import Any

import numpy as np
import tensorflow as tf

from cdlkeras.als.graphs import Share, Traced, concat_map, divided
from cdlkeras.data.content import Content
from cdlkeras.recommending.encoding import require_own_tensorflow
from cdlkeras.training.feed import Feed, forms_of, take
from cdlkeras.training.network.protocol import Network

_ITEMS_AT_ONCE, _SEQUENCES_AT_ONCE = 4096, 1024


class Encoding:
    """f_e of clean content, `[items, factors]`."""

    def __init__(self, model: Network) -> None:
        self._model = model
        self.graph = Traced(self._encode)

    def __call__(self, content: Content) -> np.ndarray:
        require_own_tensorflow()
        return np.array(self.of_feed(Feed(content, forms_of(self._model.reads))))

    def of_feed(self, feed: Feed, divide: bool = False) -> tf.Tensor:
        """With `divide`, the workers share the work, and so every process must call it."""
        tensors = {form: feed.tensors[form] for form in forms_of(self._model.reads)}
        return self.graph(tensors, tf.constant(feed.items, tf.int64), divide)

    def fingerprint(self) -> int:
        """Changes with the encoder's weights, whatever changed them."""
        digest = 0
        for weight in self._model.encoder.weights:
            digest = zlib.crc32(np.ascontiguousarray(weight.numpy()).view(np.uint8).data, digest)
        return digest

    def _encode(self, tensors: Any, count: tf.Tensor, divide: bool) -> tf.Tensor:
        model = self._model
        size = _SEQUENCES_AT_ONCE if model.reads == "tokens" else _ITEMS_AT_ONCE

        def encode(part: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            start = tf.cast(part, tf.int64) * size
            rows = tf.range(start, tf.minimum(start + size, count))
            return rows, model.code(take(tensors, rows))

        def encode_share(share: Share) -> tuple[tf.Tensor, tf.Tensor]:
            parts = tf.cast((count + size - 1) // size, tf.int32)
            return concat_map(encode, parts, share, model.settings.factors)

        strategy = model.distribute_strategy if divide else None
        rows, codes = divided(strategy, encode_share)
        return tf.gather(codes, tf.argsort(rows)) if strategy else codes
