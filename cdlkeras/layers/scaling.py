"""From precomputed vectors to the clean input X_c."""

from typing import Any

import keras
from keras import ops

from cdlkeras.backends.base import Tensor
from cdlkeras.data.corpus import Corpus
from cdlkeras.layers.registry import saveable
from cdlkeras.layers.word_table import unit_length


@saveable
class VectorScaling(keras.layers.Layer):
    """Standardises each column over the catalogue, then scales each row to unit length.

    A row of zeros stands for an item without a vector, and stays zero. NaN counts as its column's
    mean. `adapt` sets the columns' means and standard deviations.

    Args:
        keeps_size: Scale all rows alike, to length 1 on average. A vector of a few numbers, such
            as a price, says much by its size.

    Example:
        >>> keras.ops.convert_to_numpy(VectorScaling()(np.array([[3.0, 4.0]])))
        array([[0.6, 0.8]], dtype=float32)
    """

    reads = "vectors"

    def __init__(self, keeps_size: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        self.keeps_size = keeps_size

    def build(self, input_shape: Any) -> None:
        shape = input_shape[-1:]
        self.mean = self.add_weight(name="mean", shape=shape, initializer="zeros", trainable=False)
        self.std = self.add_weight(name="std", shape=shape, initializer="ones", trainable=False)

    def initialize(self, corpus: Corpus) -> None:
        """Take the columns' moments from the catalogue. `adapt` calls it.

        Args:
            corpus: The catalogue's statistics.
        """
        mean, std = corpus.vector_moments()
        self.mean.assign(mean)
        self.std.assign(std)

    def call(self, vectors: Tensor) -> Tensor:
        """Scale vectors.

        Args:
            vectors: `[items, dimensions]`.

        Returns:
            Rows of length 1, or of zeros.
        """
        present = ops.any(vectors != 0, axis=1, keepdims=True)
        standard = ops.where(ops.isnan(vectors), 0.0, (vectors - self.mean.value) / self.std.value)
        scaled = standard / self.mean.shape[0] ** 0.5 if self.keeps_size else unit_length(standard)
        return ops.where(present, scaled, 0.0)

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"keeps_size": self.keeps_size}
