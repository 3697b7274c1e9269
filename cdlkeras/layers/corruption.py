"""Noise that turns clean content (X_c) into the network's training input (X_0)."""

import math
from typing import Any

import keras
from keras import ops

from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.errors import require_number
from cdlkeras.layers.bags import mapped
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

    def _survivors(self, values: Tensor) -> Tensor:
        draws = keras.random.uniform(ops.shape(values), dtype="float32", seed=self.seed_generator)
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
        >>> tuple(MaskingNoise(0.3)(np.ones((2, 5)), training=True).shape)
        (2, 5)
    """

    def _corrupt(self, inputs: Any) -> Any:
        return mapped(inputs, self._masked)

    def _masked(self, values: Tensor) -> Tensor:
        return values * ops.cast(self._survivors(values), values.dtype)


@saveable
class TokenDeletion(_Corruption):
    """Deletes a random share of the tokens in training, and closes the gaps.

    The rest keep their order, and padding (0) stays on the right, as cuDNN needs.

    Args:
        rate: The share to delete.
        seed: Makes the noise repeatable.

    Example:
        >>> tuple(TokenDeletion(0.3)(np.array([[4, 9, 2, 0]]), training=True).shape)
        (1, 4)
    """

    def _corrupt(self, inputs: Tensor) -> Tensor:
        tokens = ops.cast(inputs, backend.index_type)
        is_kept = self._survivors(tokens) & (tokens != 0)
        # Not every backend's sort is stable, so each kept token is sorted by its new place.
        places = ops.where(is_kept, ops.cumsum(ops.cast(is_kept, "float32"), axis=1), math.inf)
        order = ops.cast(ops.argsort(places, axis=1), backend.index_type)
        kept = ops.where(is_kept, tokens, ops.zeros_like(tokens))
        return ops.cast(ops.take_along_axis(kept, order, axis=1), inputs.dtype)
