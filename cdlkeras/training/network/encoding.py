"""The encoder's output for many items at once."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import cycle
from typing import Any

import keras
import numpy as np
from keras import ops

from cdlkeras.als import bridge, compiled
from cdlkeras.als.equations import Array
from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.backends.replicas import Replicas
from cdlkeras.data.content import Content
from cdlkeras.data.pictures.files import USUAL_SHAPE
from cdlkeras.errors import CDLError
from cdlkeras.layers.contract import Batch, forms_of
from cdlkeras.recommending.encoding import require_own_backend
from cdlkeras.training.feed import Feed

_USUALLY_AT_ONCE = 4096
# Fewer of those forms for which a network's layers take much memory.
ITEMS_AT_ONCE = {"tokens": 1024, "text": 128, "picture": 32}


def _cause_of(error: Exception) -> str:
    """Take the op's own complaint. TensorFlow's follows a stack, and precedes `[[{{node}}]]`."""
    before_node = getattr(error, "message", str(error)).split("[[{{")[0]
    complaint = before_node.split("Arguments received by")[0].strip().rpartition("\n")[2]
    return re.sub(r"\x1b\[\d+m", "", complaint)  # Keras's bold type


class Encoding:
    """Computes f_e of clean content, `[items, factors]`.

    Args:
        code_of: Gives the codes of one batch.
        variables: Gives those that it may read.
        reads: The forms of content that it needs.
        factors: The length of a code.

    Attributes:
        forms: All forms that a code depends on, once the model is built.
        picture_shape: The size at which the encoder reads pictures.
    """

    def __init__(
        self,
        code_of: Callable[[Batch], Tensor],
        variables: Callable[[], Sequence[keras.Variable]],
        reads: str,
        factors: int,
    ) -> None:
        self.factors = factors
        self.code_of = code_of
        self.forms = forms_of(reads)
        self.picture_shape: Sequence[int] = USUAL_SHAPE
        self._compiled = backend.for_inference(code_of, variables)

    def __call__(self, content: Content, is_liked: Any = None) -> np.ndarray:
        """Encode items, which are new unless `is_liked` says otherwise."""
        require_own_backend()
        is_liked = np.zeros(len(content), bool) if is_liked is None else is_liked
        try:
            codes = self.for_solver(content, is_liked, Replicas())
        except backend.input_errors as error:
            raise CDLError(
                f"The encoder cannot read these items: {_cause_of(error)}. Check their features "
                "against those that it was trained on."
            ) from error
        return np.require(bridge.engine().on_host(codes), requirements=["WRITEABLE"])

    def feed_of(self, content: Content, other_forms: Sequence[str] = ()) -> Feed:
        """Gather what the codes need of some content, and any other forms."""
        return Feed(content, dict.fromkeys([*self.forms, *other_forms]), self.picture_shape)

    def for_solver(self, content: Content, is_liked: np.ndarray, replicas: Replicas) -> Array:
        """Encode all items, as the solver's array. The replicas share the work."""
        feed = self.feed_of(content)
        workers = replicas.workers
        stretches = workers.stretches(np.ones(feed.items)) if workers else [slice(0, feed.items)]
        own = stretches[workers.number if workers else 0]
        parts = self._parts(feed, is_liked, np.arange(own.start, own.stop), replicas.devices)
        if backend.has_accelerator() and feed.items and not workers:
            return ops.concatenate([codes for _, codes in parts])[: feed.items]

        all_codes = compiled.zeros((feed.items, self.factors))
        for rows, codes in parts:
            all_codes[rows] = backend.to_array(codes)[: len(rows)]
        if workers:
            workers.exchange(all_codes, stretches)
        return bridge.array_of(all_codes)

    def _parts(
        self, feed: Feed, is_liked: np.ndarray, rows: np.ndarray, devices: Sequence[str]
    ) -> Iterator[tuple[np.ndarray, Tensor]]:
        """Yield some rows at a time, with their codes. The last codes may run on into padding."""
        if not len(rows):
            return
        most = min(ITEMS_AT_ONCE.get(form, _USUALLY_AT_ONCE) for form in self.forms)
        size = backend.padded_size(min(len(rows), most))
        for start, device in zip(range(0, len(rows), size), cycle(devices or [None])):
            part = rows[start : start + size]
            padded = np.resize(part, size) if backend.is_stateless else part
            with backend.on_device(device):
                batch = feed.take(padded) | {"is_liked": backend.to_batch(is_liked[padded])}
                codes = self._compiled(batch)
            yield part, codes
