"""The encoding half of the stacked denoising autoencoder."""

from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from cdlkeras.backends.base import Tensor
from cdlkeras.data.corpus import Corpus
from cdlkeras.errors import require_count, require_number
from cdlkeras.layers.encoder import Encoder, build_stack, gelu
from cdlkeras.layers.registry import saveable
from cdlkeras.layers.sigmoid_dense import sigmoid_dense
from cdlkeras.layers.word_table import WordTable, unit_length


@saveable
class SDAEEncoder(Encoder):
    """Encodes a weighted bag of words, `[items, vocabulary]`, as `[items, factors]` (f_e).

    By default it is one linear layer, started from a truncated SVD of the catalogue, whose output
    is scaled to unit length. Hidden layers then form a residual branch that starts at zero.
    With `sigmoid=True` it is the paper's plain stack of sigmoid layers.

    Args:
        hidden: The widths of the hidden layers.
        sigmoid: Whether to use the paper's layers.
        dropout: The dropout rate after each hidden layer.
        centred: Whether the sigmoid layers above the first subtract a half from their inputs.
            They learn better so in a model of your own. `CDL` does the same in its steps.
        factors: The length of the output. `CDL` sets it.

    Example:
        >>> tuple(SDAEEncoder(hidden=[200], sigmoid=True, factors=50)(np.ones((2, 1000))).shape)
        (2, 50)
    """

    reads = "bag"

    def __init__(
        self,
        hidden: Sequence[int] = (),
        sigmoid: bool = False,
        dropout: float = 0.1,
        centred: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        for width in hidden:
            require_count("A hidden layer's width", width)
        require_number("dropout", dropout, zero=True, below=1)
        self.hidden = tuple(hidden)
        self.sigmoid = sigmoid
        self.dropout = dropout
        self.centred = centred

    def build(self, input_shape: Any) -> None:
        factors = self._required("factors")
        if self.sigmoid:
            first, *others = [*self.hidden, factors]
            self.words = WordTable(first, use_bias=True, name="words")
            self.dense = [sigmoid_dense(width, self.centred, self.dtype_policy) for width in others]
        else:
            self.words = WordTable(factors, name="words")
            self.dense = [
                keras.layers.Dense(width, gelu, dtype=self.dtype_policy) for width in self.hidden
            ]
            if self.hidden:
                self.dense.append(
                    keras.layers.Dense(factors, kernel_initializer="zeros", dtype=self.dtype_policy)
                )
        self.drop = keras.layers.Dropout(self.dropout, dtype=self.dtype_policy)
        self.drop.build(build_stack([self.words, *self.dense], input_shape))

    def initialize(self, corpus: Corpus) -> None:
        """Start from the catalogue's SVD, unless the layers are sigmoid. `adapt` calls it.

        Args:
            corpus: The catalogue's statistics.
        """
        if not self.sigmoid:
            self.words.start_from(corpus.word_vectors(self.words.units))

    def word_vectors(self) -> Tensor:
        """Return the table that a tied decoder shares."""
        return self.words.kernel.value

    def call(self, bag: Any, training: bool = False) -> Tensor:
        """Encode items.

        Args:
            bag: Their weighted words, `[items, vocabulary]`, sparse or dense.
            training: Whether dropout applies.

        Returns:
            The codes, `[items, factors]`.
        """
        if self.sigmoid:
            hidden = self.stage(0, bag)
            for index in range(1, len(self.dense) + 1):
                hidden = self.stage(index, self.drop(hidden, training=training))
            return ops.cast(hidden, "float32")
        code = branch = unit_length(self.words(bag))
        if not self.dense:
            return code
        for layer in self.dense:
            branch = layer(self.drop(branch, training=training))
        return unit_length(code + ops.cast(branch, "float32"))

    def stage(self, index: int, inputs: Any) -> Tensor:
        """Run one sigmoid layer alone, for pre-training and sampling.

        Args:
            index: The layer, counted from 0.
            inputs: The output of the layer below it.

        Returns:
            Its own output.
        """
        return self.dense[index - 1](inputs) if index else ops.sigmoid(self.words(inputs))

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {
            "hidden": list(self.hidden),
            "sigmoid": self.sigmoid,
            "dropout": self.dropout,
            "centred": self.centred,
        }
