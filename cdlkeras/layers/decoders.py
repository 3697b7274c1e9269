"""Decoders (f_r). `call` gives the full reconstruction, `error` each item's training loss."""

from collections.abc import Callable, Sequence
from typing import Any

import keras
from keras import ops

from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.data.corpus import Corpus
from cdlkeras.errors import CDLError, require_count
from cdlkeras.layers.bags import divided, row_sums
from cdlkeras.layers.encoder import build_stack
from cdlkeras.layers.registry import saveable
from cdlkeras.layers.sampled_words import by_frequency, evenly_spaced, sampled_logits
from cdlkeras.layers.sigmoid_dense import HALF, sigmoid_dense
from cdlkeras.layers.word_table import WORD_LENGTH


class _Decoder(keras.layers.Layer):
    """What the decoders share. `reconstructs` names the form of content that they give back."""

    reconstructs: str

    def __init__(self, outputs: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.outputs = outputs

    def prepare(self, outputs: int) -> None:
        """Take the number of output columns from the model."""
        self.outputs = outputs

    def _required_outputs(self) -> int:
        if self.outputs is None:
            raise CDLError(f"Outside a CDL model, {type(self).__name__} needs outputs=, or adapt.")
        return self.outputs

    def compute_output_shape(self, input_shape: Any) -> Any:
        return (input_shape[0], self._required_outputs())

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"outputs": self.outputs}


class _WordDecoder(_Decoder):
    """A decoder with a vector for each word, whose error samples the absent words."""

    reconstructs = "bag"

    def __init__(self, samples: int = 512, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require_count("samples", samples)
        self.samples = samples
        self.supports_jit = backend.is_stateless  # only JAX can compile the sparse ops
        self.seed_generator = keras.random.SeedGenerator(0)

    def _add_table(self, width: int) -> None:
        shape = (self._required_outputs(), width)
        self.table = self.add_weight(name="table", shape=shape, autocast=False)

    def _draw(self) -> Tensor:
        return keras.random.uniform((), dtype="float32", seed=self.seed_generator)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"samples": self.samples}


@saveable
class SoftmaxDecoder(_WordDecoder):
    """Decodes an item vector as a distribution over words, trained by cross-entropy.

    Args:
        sharpness: Scales the logits. Low values spread an item over related words.
        tied: Whether to use the encoder's word vectors instead of a table of its own.
        samples: How many columns estimate the softmax's denominator at each step.
        outputs: The size of the vocabulary. `CDL` sets it.

    Example:
        >>> tuple(SoftmaxDecoder(outputs=1000)(np.ones((2, 50))).shape)
        (2, 1000)
    """

    def __init__(self, sharpness: float = 4.0, tied: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.sharpness = sharpness
        self.tied = tied
        self._word_vectors: Callable[[], Tensor] = self._own_table

    def _own_table(self) -> Tensor:
        if self.tied:
            raise CDLError(
                "A tied decoder has no word vectors of its own. In a model of your own, call "
                "decoder.tie(encoder.word_vectors), and again after loading it."
            )
        return self.table.value

    def tie(self, word_vectors: Callable[[], Tensor]) -> None:
        """Use an encoder's word vectors, if this decoder is `tied`.

        Args:
            word_vectors: A function that returns them, so that Keras does not save them twice.
        """
        if self.tied:
            self._word_vectors = word_vectors

    def build(self, input_shape: Any) -> None:
        if not self.tied:
            self._add_table(input_shape[-1])

    def initialize(self, corpus: Corpus) -> None:
        """Start from the catalogue's SVD. `adapt` calls it.

        Args:
            corpus: The catalogue's statistics.
        """
        if not self.tied:
            self.table.assign(WORD_LENGTH * corpus.word_vectors(self.table.shape[1]))

    def _scaled(self, code: Tensor) -> Tensor:
        return ops.cast(code, "float32") * (self.sharpness / WORD_LENGTH)

    def call(self, code: Tensor) -> Tensor:
        """Decode items.

        Args:
            code: `[items, factors]`.

        Returns:
            Word probabilities, `[items, vocabulary]`.
        """
        return ops.softmax(self._logits(code))

    def _logits(self, code: Tensor) -> Tensor:
        word_vectors = ops.cast(self._word_vectors(), "float32")
        return ops.matmul(self._scaled(code), ops.transpose(word_vectors))

    def error(self, code: Tensor, clean: Tensor, training: bool = False) -> Tensor:
        """Estimate twice each item's cross-entropy, the counterpart of a squared error.

        With word weights x and logits z, that is 2 (log Σ exp z - Σ x z / Σ x).

        Args:
            code: `[items, factors]`.
            clean: The weighted words, `[items, vocabulary]`. If dense, nothing is sampled.
            training: Unused.

        Returns:
            `[items]`.
        """
        if not backend.is_sparse(clean):
            surprise = -ops.sum(clean * ops.log_softmax(self._logits(code)), axis=1)
            return 2 * divided(surprise, row_sums(clean))

        hidden = ops.cast(self._scaled(code), self.compute_dtype)
        table = self._word_vectors()
        sample = evenly_spaced(table.shape[0], self.samples, self._draw())
        logits = sampled_logits(hidden, table, None, clean, sample)

        # The largest logit is taken out before exp, so that nothing overflows.
        present_peak = ops.segment_max(
            ops.stop_gradient(logits.present), logits.rows, ops.shape(code)[0]
        )
        peak = ops.maximum(present_peak, ops.max(ops.stop_gradient(logits.sampled), axis=1))
        on_present = ops.exp(logits.present - ops.take(peak, logits.rows))
        on_sampled = ops.exp(logits.sampled - peak[:, None])
        total = logits.sum_present(on_present) + logits.sum_absent(on_sampled, on_present)
        log_total = peak + ops.log(total)

        mass = logits.sum_present(logits.values)
        surprise = mass * log_total - logits.sum_present(logits.values * logits.present)
        return 2 * divided(surprise, mass)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"sharpness": self.sharpness, "tied": self.tied}


@saveable
class SigmoidDecoder(_WordDecoder):
    """The paper's decoder: sigmoid layers, trained by squared error.

    Args:
        hidden: The widths of the hidden layers.
        dropout: The dropout rate after each hidden layer.
        centred: Whether each layer subtracts a half from its inputs. They learn better so in a
            model of your own. `CDL` does the same in its steps.
        samples: How many columns estimate the error on absent words at each step.
        outputs: The size of the vocabulary. `CDL` sets it.

    Example:
        >>> tuple(SigmoidDecoder(hidden=[200], outputs=1000)(np.ones((2, 50))).shape)
        (2, 1000)
    """

    def __init__(
        self, hidden: Sequence[int] = (), dropout: float = 0.1, centred: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**{"samples": 2048} | kwargs)
        self.hidden = tuple(hidden)
        self.dropout = dropout
        self.centred = centred

    def build(self, input_shape: Any) -> None:
        self.dense = [
            sigmoid_dense(width, self.centred, self.dtype_policy) for width in self.hidden
        ]
        shape = build_stack(self.dense, input_shape)
        self.drop = keras.layers.Dropout(self.dropout, dtype=self.dtype_policy)
        self.drop.build(shape)
        self._add_table(shape[-1])
        self.bias = self.add_weight(
            name="bias", shape=(self.outputs,), initializer="zeros", autocast=False
        )

    def initialize(self, corpus: Corpus) -> None:
        """Start each word's bias at its log-odds. `adapt` calls it.

        Args:
            corpus: The catalogue's statistics.
        """
        # From 0.5 on every absent word, the first steps would saturate the layers below.
        self.bias.assign(corpus.word_log_odds())

    def _last_hidden(self, code: Tensor, training: bool) -> Tensor:
        for layer in self.dense:
            code = self.drop(layer(code), training=training)
        return code

    def call(self, code: Tensor, training: bool = False) -> Tensor:
        """Decode items.

        Args:
            code: `[items, factors]`.
            training: Whether dropout applies.

        Returns:
            Word weights, `[items, vocabulary]`.
        """
        return self.output_of(self._last_hidden(code, training))

    def output_of(self, hidden: Tensor) -> Tensor:
        """Compute the reconstruction from the last hidden layer."""
        hidden = hidden - HALF if self.centred else hidden
        logits = ops.matmul(ops.cast(hidden, "float32"), ops.transpose(self.table))
        return ops.sigmoid(logits + self.bias.value)

    def error(self, code: Tensor, clean: Tensor, training: bool = False) -> Tensor:
        """Estimate each item's squared error, without bias.

        Args:
            code: `[items, factors]`.
            clean: The weighted words, `[items, vocabulary]`. If dense, nothing is sampled.
            training: Whether dropout applies.

        Returns:
            `[items]`.
        """
        return self.output_error(self._last_hidden(code, training), clean)

    def output_error(self, hidden: Tensor, clean: Tensor) -> Tensor:
        """Do the same from the last hidden layer."""
        if not backend.is_sparse(clean):
            return ops.sum(ops.square(self.output_of(hidden) - clean), axis=1)
        sample = by_frequency(self.table.shape[0], self.samples, self._draw(), clean)
        hidden = ops.cast(hidden - HALF if self.centred else hidden, self.compute_dtype)
        logits = sampled_logits(hidden, self.table.value, self.bias.value, clean, sample)
        present = ops.sigmoid(logits.present)
        on_absent = logits.sum_absent(ops.square(ops.sigmoid(logits.sampled)), ops.square(present))
        return logits.sum_present(ops.square(present - logits.values)) + on_absent

    def get_config(self) -> dict[str, Any]:
        layers = {"hidden": list(self.hidden), "dropout": self.dropout, "centred": self.centred}
        return super().get_config() | layers


@saveable
class VectorDecoder(_Decoder):
    """Decodes an item vector linearly as the precomputed vector that it came from.

    Args:
        outputs: The length of the precomputed vectors. `CDL` sets it.

    Example:
        >>> tuple(VectorDecoder(outputs=384)(np.ones((2, 50))).shape)
        (2, 384)
    """

    reconstructs = "vectors"

    def build(self, input_shape: Any) -> None:
        outputs = self._required_outputs()
        self.dense = keras.layers.Dense(outputs, use_bias=False, dtype=self.dtype_policy)
        self.dense.build(input_shape)

    def initialize(self, corpus: Corpus) -> None:
        """Start from the vectors' principal components. `adapt` calls it.

        Args:
            corpus: The catalogue's statistics.
        """
        self.dense.kernel.assign(corpus.vector_directions(self.dense.kernel.shape[0]).T)

    def call(self, code: Tensor) -> Tensor:
        """Decode items.

        Args:
            code: `[items, factors]`.

        Returns:
            Vectors, `[items, dimensions]`.
        """
        return ops.cast(self.dense(code), "float32")

    def error(self, code: Tensor, clean: Tensor, training: bool = False) -> Tensor:
        """Compute each item's squared error.

        Args:
            code: `[items, factors]`.
            clean: The scaled vectors, `[items, dimensions]`.
            training: Unused.

        Returns:
            `[items]`.
        """
        return ops.sum(ops.square(self(code) - clean), axis=1)
