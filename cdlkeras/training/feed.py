"""Item content, from which the host takes a batch of any items and sends it to the device."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.backends import backend
from cdlkeras.data.content import Content, compact
from cdlkeras.data.pictures.files import USUAL_SHAPE, picture_batch
from cdlkeras.layers.contract import Batch, required_values


class Feed:
    """Some forms of the items' content. Pictures stay on the disk until a batch needs them.

    Attributes:
        content: What it was made from.
        items: How many items there are.
    """

    def __init__(
        self, content: Content, forms: Iterable[str], picture_shape: Sequence[int] = USUAL_SHAPE
    ) -> None:
        self.content = content
        self.items = len(content)
        self._values = {form: required_values(content, form) for form in forms}
        self._picture_shape = picture_shape

    def take(self, rows: Any) -> Batch:
        """Gather some items' content, by form, on the device."""
        return backend.for_rows(self.on_host, rows)

    def on_host(self, rows: np.ndarray) -> dict[str, np.ndarray | sp.csr_array]:
        """Do so in NumPy: a sparse bag, tokens padded to the longest, or dense vectors."""
        return {form: self._of_form(form, rows) for form in self._values}

    def _of_form(self, form: str, rows: np.ndarray) -> np.ndarray | sp.csr_array:
        values = self._values[form]
        if form == "picture":
            return picture_batch([values[row] for row in rows], self._picture_shape)
        if form == "text":
            return np.array([values[row].encode(errors="replace") for row in rows], object)
        if form == "tokens":
            return _padded(values[rows])
        # The sparse kernels want each row's columns in order, and each only once.
        return compact(values[rows]) if sp.issparse(values) else values[rows]


def _padded(tokens: sp.csr_array) -> np.ndarray:
    longest = int(np.diff(tokens.indptr).max(initial=1))
    tokens.resize((tokens.shape[0], backend.padded_size(longest)))
    return tokens.toarray().astype(np.int32, copy=False)
