"""From word counts to the clean input X_c."""

from typing import Any

import keras
import tensorflow as tf

from cdlkeras.data.corpus import Corpus
from cdlkeras.errors import require_choice
from cdlkeras.layers.registry import saveable
from cdlkeras.layers.sparse_products import as_sparse


@saveable
class WordWeighting(keras.layers.Layer):
    """Weights a bag of word counts, `[items, vocabulary]`. The result is sparse.

    Args:
        scheme: `"tfidf"` gives sublinear tf-idf of unit length, with the `idf` weight that
            `adapt` sets. `"max"` divides by the item's largest count, into the sigmoid's range.
            `"tfidf_max"` does that with tf-idf.

    Example:
        >>> WordWeighting("max")(tf.constant([[4.0, 0.0, 1.0]])).values.numpy().tolist()
        [1.0, 0.25]
    """

    reads = "bag"

    def __init__(self, scheme: str = "tfidf", **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})
        require_choice("weighting", scheme, ("tfidf", "max", "tfidf_max"))
        self.scheme = scheme
        self.supports_jit = False  # XLA cannot compile sparse ops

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

    def call(self, counts: Any) -> tf.SparseTensor:
        """Weigh words.

        Args:
            counts: `[items, vocabulary]`, sparse or dense.

        Returns:
            The weights, sparse.
        """
        counts = as_sparse(counts)
        rows, words = tf.unstack(counts.indices, num=2, axis=1)
        items = counts.dense_shape[0]
        values = tf.cast(counts.values, tf.float32)
        if self.scheme != "max":
            values = tf.where(values > 1, 1 + tf.math.log(values), values)
            values *= tf.gather(self.idf.value, words)
        if self.scheme == "tfidf":
            size = tf.sqrt(tf.math.unsorted_segment_sum(tf.square(values), rows, items))
        else:
            size = tf.math.unsorted_segment_max(values, rows, items)
        weighted = counts.with_values(tf.math.divide_no_nan(values, tf.gather(size, rows)))
        weighted.set_shape([None, self.idf.shape[0]])
        return weighted

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape

    def compute_output_spec(self, counts: keras.KerasTensor) -> keras.KerasTensor:
        return keras.KerasTensor(counts.shape, "float32", sparse=True)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"scheme": self.scheme}
