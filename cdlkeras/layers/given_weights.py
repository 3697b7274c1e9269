"""Saves with a model the weights that its encoder was given."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from cdlkeras.layers.factor_store import read_arrays


class GivenWeights(keras.layers.Layer):
    """Keeps the weights that an encoder came with, from which a retraining starts again.

    Only those that training has changed are saved.
    """

    def __init__(self, weights: Callable[[], list[keras.Variable]], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._present_weights = weights
        self._given = {str(place): np.array(weight) for place, weight in enumerate(weights())}
        self.built = True

    def restore(self) -> None:
        """Put the given weights back into the encoder."""
        weights = self._present_weights()
        for place, values in self._given.items():
            weights[int(place)].assign(values)

    def save_own_variables(self, store: Any) -> None:
        weights = self._present_weights()
        for place, values in self._given.items():
            if not np.array_equal(values, weights[int(place)].numpy()):
                store[place] = values

    def load_own_variables(self, store: Any) -> None:
        # Keras has loaded the encoder by now.
        present = {str(place): np.array(w) for place, w in enumerate(self._present_weights())}
        self._given = present | read_arrays(store)
