"""From word counts to the clean input X_c."""

from typing import Any

import keras
from keras import ops

from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.data.corpus import Corpus
from cdlkeras.errors import require_choice
from cdlkeras.layers.bags import divided
from cdlkeras.layers.registry import saveable


@saveable
class WordWeighting(keras.layers.Layer):
    """Weights a bag of word counts, `[items, vocabulary]`.

    The result is sparse if the counts are, and under TensorFlow always.

    Args:
        scheme: `"tfidf"` gives sublinear tf-idf of unit length, with the `idf` weight that
            `adapt` sets. `"max"` divides by the item's largest count, into the sigmoid's range.
            `"tfidf_max"` does that with tf-idf.

    Example:
        >>> weights = WordWeighting("max")(np.array([[4.0, 0.0, 1.0]]))
        >>> keras.ops.convert_to_numpy(weights).tolist()
        [[1.0, 0.0, 0.25]]
    """

    reads = "bag"

    def __init__(self, scheme: str = "tfidf", **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        require_choice("weighting", scheme, ("tfidf", "max", "tfidf_max"))
        self.scheme = scheme
        self.supports_jit = backend.is_stateless  # only JAX can compile the sparse ops

    def build(self, input_shape: Any) -> None:
        self.idf = self.add_weight(
            name="idf", shape=input_shape[-1:], initializer="ones", trainable=False
        )

    def initialize(self, corpus: Corpus) -> None:
        """Take the words' idf from the catalogue. `adapt` calls it.

        Args:
            corpus: The catalogue's statistics.
        """
        self.idf.assign(corpus.idf())

    def call(self, counts: Any) -> Tensor:
        """Weigh words.

        Args:
            counts: `[items, vocabulary]`, sparse or dense.

        Returns:
            The weights.
        """
        if backend.is_sparse(counts):
            return self._of_sparse(counts)
        return backend.sparse_if_it_pays(self._of_dense(counts))

    def _of_dense(self, counts: Tensor) -> Tensor:
        values = self._unscaled(counts, self.idf.value)
        if self.scheme == "tfidf":
            return divided(values, ops.sqrt(ops.sum(ops.square(values), axis=1, keepdims=True)))
        return divided(values, ops.max(values, axis=1, keepdims=True))

    def _of_sparse(self, counts: Tensor) -> Tensor:
        rows, words, values = backend.entries(counts)
        values = self._unscaled(values, ops.take(self.idf, words))
        items = ops.shape(counts)[0]
        if self.scheme == "tfidf":
            sizes = ops.sqrt(ops.segment_sum(ops.square(values), rows, items))
        else:
            sizes = ops.segment_max(values, rows, items)
        return backend.with_values(counts, divided(values, ops.take(sizes, rows)))

    def _unscaled(self, counts: Tensor, idf: Tensor) -> Tensor:
        counts = ops.cast(counts, "float32")
        if self.scheme == "max":
            return counts
        return (ops.minimum(counts, 1.0) + ops.log(ops.maximum(counts, 1.0))) * idf

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape

    def compute_output_spec(self, counts: keras.KerasTensor) -> keras.KerasTensor:
        return keras.KerasTensor(
            counts.shape, "float32", sparse=counts.sparse or not backend.keeps_dense_bags
        )

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"scheme": self.scheme}
