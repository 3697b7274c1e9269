"""An encoder for precomputed vectors, such as sentence or image embeddings."""

from collections.abc import Sequence
from typing import Any

import keras

from cdlkeras.backends.base import Tensor
from cdlkeras.data.corpus import Corpus
from cdlkeras.layers.encoder import Encoder, build_stack, gelu
from cdlkeras.layers.registry import saveable
from cdlkeras.layers.word_table import unit_length


@saveable
class DenseEncoder(Encoder):
    """Encodes vectors, `[items, dimensions]`, as unit vectors, `[items, factors]`.

    A linear map starts from their principal components, and a branch of hidden layers from zero.

    Args:
        hidden: The widths of the hidden layers.
        factors: The length of the output. `CDL` sets it.

    Example:
        >>> tuple(DenseEncoder(factors=50)(np.ones((2, 384))).shape)
        (2, 50)
    """

    reads = "vectors"

    def __init__(self, hidden: Sequence[int] = (512,), **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.hidden = tuple(hidden)

    def build(self, input_shape: Any) -> None:
        factors = self._required("factors")
        self.linear = keras.layers.Dense(factors, use_bias=False, dtype=self.dtype_policy)
        self.linear.build(input_shape)
        self.branch = [
            keras.layers.Dense(width, gelu, dtype=self.dtype_policy) for width in self.hidden
        ]
        if self.hidden:
            self.branch.append(
                keras.layers.Dense(factors, kernel_initializer="zeros", dtype=self.dtype_policy)
            )
        build_stack(self.branch, input_shape)

    def initialize(self, corpus: Corpus) -> None:
        """Start from the vectors' principal components. `adapt` calls it.

        Args:
            corpus: The catalogue's statistics.
        """
        self.linear.kernel.assign(corpus.vector_directions(self.linear.units))

    def call(self, vectors: Tensor) -> Tensor:
        """Encode items.

        Args:
            vectors: `[items, dimensions]`.

        Returns:
            The codes, `[items, factors]`.
        """
        code = self.linear(vectors)
        if not self.branch:
            return unit_length(code)
        correction = vectors
        for layer in self.branch:
            correction = layer(correction)
        return unit_length(code + correction)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"hidden": list(self.hidden)}
