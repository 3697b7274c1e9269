"""Noise that turns clean content (X_c) into the network's training input (X_0)."""

from typing import Any

import keras
import tensorflow as tf

from cdlkeras.errors import require_number
from cdlkeras.layers.registry import saveable


class _Corruption(keras.layers.Layer):
    def __init__(self, rate: float = 0.3, seed: int | None = None, **kwargs: Any) -> None:
        super().__init__(autocast=False, **kwargs)
        require_number("The noise rate", rate, zero=True, below=1)
        self.rate = rate
        self.seed = seed
        self.seed_generator = keras.random.SeedGenerator(seed)

    def build(self, input_shape: Any) -> None:
        pass

    def call(self, inputs: Any, training: bool = False) -> Any:
        """Add noise in training, and otherwise pass the inputs on.

        Args:
            inputs: Clean content.
            training: Whether this is a training step.

        Returns:
            Content of the same shape and kind.
        """
        return self._corrupt(inputs) if training and self.rate else inputs

    def _corrupt(self, inputs: Any) -> Any:
        raise NotImplementedError

    def _survivors(self, values: tf.Tensor) -> tf.Tensor:
        draws = keras.random.uniform(tf.shape(values), dtype="float32", seed=self.seed_generator)
        return draws >= self.rate

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape

    def compute_output_spec(self, inputs: keras.KerasTensor, training: bool = False) -> Any:
        return keras.KerasTensor(inputs.shape, inputs.dtype, sparse=inputs.sparse)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"rate": self.rate, "seed": self.seed}


@saveable
class MaskingNoise(_Corruption):
    """Sets a random share of the inputs to zero in training. Unlike dropout, it does not rescale.

    Sparse inputs stay sparse.

    Args:
        rate: The share to mask.
        seed: Makes the noise repeatable.

    Example:
        >>> MaskingNoise(0.3)(tf.ones((2, 5)), training=True).shape
        TensorShape([2, 5])
    """

    def _corrupt(self, inputs: Any) -> Any:
        if isinstance(inputs, tf.SparseTensor):
            return inputs.with_values(self._corrupt(inputs.values))
        return inputs * tf.cast(self._survivors(inputs), inputs.dtype)


@saveable
class TokenDeletion(_Corruption):
    """Deletes a random share of the tokens in training, and closes the gaps.

    The rest keep their order, and padding (0) stays on the right, as cuDNN needs.

    Args:
        rate: The share to delete.
        seed: Makes the noise repeatable.

    Example:
        >>> TokenDeletion(0.3)(tf.constant([[4, 9, 2, 0]]), training=True).shape
        TensorShape([1, 4])
    """

    def _corrupt(self, inputs: tf.Tensor) -> tf.Tensor:
        deleted = tf.logical_not(self._survivors(inputs) & (inputs != 0))
        order = tf.argsort(tf.cast(deleted, tf.float32), stable=True)
        return tf.gather(tf.where(deleted, tf.zeros_like(inputs), inputs), order, batch_dims=1)
