"""The encoder's output for many items at once, in a graph."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from cdlkeras.als.graphs import Share, Traced, concat_map, divided
from cdlkeras.data.content import Content
from cdlkeras.data.pictures.files import USUAL_SHAPE
from cdlkeras.errors import CDLError
from cdlkeras.layers.contract import Batch, forms_of
from cdlkeras.recommending.encoding import require_own_tensorflow
from cdlkeras.training.feed import Feed, take

_USUALLY_AT_ONCE = 4096
# Fewer of those forms for which a network's layers take much memory.
ITEMS_AT_ONCE = {"tokens": 1024, "text": 128, "picture": 32}


def _cause_of(error: tf.errors.OpError) -> str:
    """Take the op's own complaint, which follows a stack trace and precedes `[[{{node ...}}]]`."""
    before_node = error.message.split("[[{{")[0]
    return before_node.strip().rpartition("\n")[2]


class Encoding:
    """Computes f_e of clean content, `[items, factors]`.

    Args:
        code_of: Gives the codes of one batch.
        reads: The forms of content that it needs.
        factors: The length of a code.
        strategy: Whose replicas can share the work.

    Attributes:
        forms: All forms that a code depends on, once the model is built.
        picture_shape: The size at which the encoder reads pictures.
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
        self.forms = forms_of(reads)
        self.picture_shape: Sequence[int] = USUAL_SHAPE
        self._strategy = strategy
        self.graph = Traced(self._encode)

    def __call__(self, content: Content, is_liked: Any = None) -> np.ndarray:
        """Encode items, which are new unless `is_liked` says otherwise."""
        require_own_tensorflow()
        is_liked = np.zeros(len(content), bool) if is_liked is None else is_liked
        try:
            return np.array(self.of_feed(self.feed_of(content), is_liked))
        except tf.errors.InvalidArgumentError as error:
            raise CDLError(
                f"The encoder cannot read these items: {_cause_of(error)}. Check their features "
                "against those that it was trained on."
            ) from error

    def feed_of(self, content: Content, other_forms: Sequence[str] = ()) -> Feed:
        """Put on the device what the codes need of some content, and any other forms."""
        return Feed(content, dict.fromkeys([*self.forms, *other_forms]), self.picture_shape)

    def of_feed(self, feed: Feed, is_liked: Any, together: bool = False) -> tf.Tensor:
        """Encode all of a feed's items. With `together`, every worker must call it."""
        tensors = {form: feed.tensors[form] for form in self.forms}
        tensors["is_liked"] = tf.convert_to_tensor(is_liked)
        is_divided = together and self._strategy.num_replicas_in_sync > 1
        return self.graph(tensors, tf.constant(feed.items, tf.int64), is_divided)

    def _encode(self, tensors: Any, count: tf.Tensor, is_divided: bool) -> tf.Tensor:
        size = min(ITEMS_AT_ONCE.get(form, _USUALLY_AT_ONCE) for form in self.forms)

        def encode_part(part: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            start = tf.cast(part, tf.int64) * size
            rows = tf.range(start, tf.minimum(start + size, count))
            return rows, self.code_of(take(tensors, rows))

        def encode_share(share: Share) -> tuple[tf.Tensor, tf.Tensor]:
            parts = tf.cast((count + size - 1) // size, tf.int32)
            return concat_map(encode_part, parts, share, self.factors)

        rows, codes = divided(self._strategy if is_divided else None, encode_share)
        return tf.gather(codes, tf.argsort(rows)) if is_divided else codes
