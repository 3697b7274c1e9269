"""The objective's λ_n term, as a layer."""

from typing import Any, Self

import keras
from keras import ops

from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.errors import require_number
from cdlkeras.layers.loss_layer import LossLayer
from cdlkeras.layers.registry import saveable


@saveable
class ReconstructionLoss(LossLayer):
    """Trains a decoder toward the clean input, without ever making the whole reconstruction.

    Called on items' codes and their clean input, it returns each item's error. It adds
    λ_n/2 times their mean to the model's loss, and logs that as `reconstruction_loss`. With a
    large vocabulary this is many times faster than a Keras loss on the decoder's output.

    Args:
        decoder: A built-in decoder, or any layer with `reconstructs` and `error`.
        lambda_n: The weight of the reconstruction.

    Example:
        >>> loss = ReconstructionLoss(cdlkeras.layers.SigmoidDecoder(outputs=1000), lambda_n=5)
        >>> tuple(loss(np.ones((2, 50)), np.ones((2, 1000))).shape)
        (2,)
    """

    def __init__(self, decoder: keras.layers.Layer, lambda_n: float = 1.0, **kwargs: Any) -> None:
        super().__init__("reconstruction_loss", **kwargs)
        require_number("lambda_n", lambda_n, zero=True)
        self.decoder = decoder
        self.lambda_n = lambda_n

    def build(self, code_shape: Any, clean_shape: Any) -> None:
        if not self.decoder.built:
            if hasattr(self.decoder, "prepare"):
                self.decoder.prepare(clean_shape[-1])
            self.decoder.build(code_shape)

    def call(self, code: Tensor, clean: Any, training: bool = False) -> Tensor:
        """Return each item's error, and add their weighted mean to the loss.

        Args:
            code: The encoder's output, `[items, factors]`.
            clean: The input before its noise, `[items, columns]`, sparse or dense.
            training: Whether the decoder's dropout is on.

        Returns:
            `[items]`.
        """
        if self.decoder.reconstructs == "bag":
            if not backend.is_sparse(clean):
                clean = ops.cast(clean, "float32")
            clean = backend.sparse_if_it_pays(clean)
        errors = self.decoder.error(code, clean, training=training)
        self._add_term(self.lambda_n / 2 * ops.mean(errors), training)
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
