"""The objective's λ_n term, as a layer."""

from typing import Any, Self

import keras
import tensorflow as tf

from cdlkeras.errors import require_number
from cdlkeras.layers.registry import saveable
from cdlkeras.layers.sparse_products import as_sparse


@saveable
class ReconstructionLoss(keras.layers.Layer):
    """Trains a decoder toward the clean input, without ever making the whole reconstruction.

    Called on items' codes and their clean input, it returns each item's error. It adds
    λ_n/2 times their mean to the model's loss, and logs that as `reconstruction_loss`. With a
    large vocabulary this is many times faster than a Keras loss on the decoder's output.

    Args:
        decoder: A built-in decoder, or any layer with `reconstructs` and `error`.
        lambda_n: The weight of the reconstruction.

    Example:
        >>> loss = ReconstructionLoss(cdlkeras.layers.SigmoidDecoder(outputs=1000), lambda_n=5)
        >>> loss(tf.ones((2, 50)), tf.ones((2, 1000))).shape
        TensorShape([2])
    """

    def __init__(self, decoder: keras.layers.Layer, lambda_n: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32", "autocast": False})
        require_number("lambda_n", lambda_n, zero=True)
        self.decoder = decoder
        self.lambda_n = lambda_n
        self.mean_loss = keras.metrics.Mean(name="reconstruction_loss")

    def build(self, code_shape: Any, clean_shape: Any) -> None:
        if not self.decoder.built:
            if hasattr(self.decoder, "prepare"):
                self.decoder.prepare(clean_shape[-1])
            self.decoder.build(code_shape)

    def call(self, code: tf.Tensor, clean: Any, training: bool = False) -> tf.Tensor:
        """Return each item's error, and add their weighted mean to the loss.

        Args:
            code: The encoder's output, `[items, factors]`.
            clean: The input before its noise, `[items, columns]`, sparse or dense.
            training: Whether the decoder's dropout is on.

        Returns:
            `[items]`.
        """
        if self.decoder.reconstructs == "bag":
            clean = as_sparse(clean)
        errors = self.decoder.error(code, clean, training=training)
        loss = self.lambda_n / 2 * tf.reduce_mean(errors)
        self.add_loss(loss)
        self.mean_loss.update_state(loss)
        return errors

    def compute_output_shape(self, code_shape: Any, clean_shape: Any) -> Any:
        return (code_shape[0],)

    def get_config(self) -> dict[str, Any]:
        decoder = keras.saving.serialize_keras_object(self.decoder)
        return super().get_config() | {"decoder": decoder, "lambda_n": self.lambda_n}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """Make the layer, and its decoder, from a config."""
        decoder = keras.saving.deserialize_keras_object(config["decoder"])
        return cls(**config | {"decoder": decoder})
