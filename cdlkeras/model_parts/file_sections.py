"""The layers through which Keras saves and loads a `CDL`'s score and posterior.

Neither is a weight. They go through layers only because a layer's path is a place in the file.
"""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from cdlkeras.layers.factor_store import Fingerprint, read_arrays, write_arrays
from cdlkeras.layers.factors import Factors
from cdlkeras.model_parts.knowledge import Knowledge
from cdlkeras.storage import layout


class ScoredFactors(Factors):
    """A `Factors` layer beside whose U and V the score's arrays are saved.

    Attributes:
        knowledge: Owns those arrays.
        encoder_weights: Gives the weights that Keras loads before this layer's.
    """

    knowledge: Knowledge
    encoder_weights: Callable[[], list[keras.Variable]]

    def release_views(self) -> None:
        self.knowledge.release()

    def save_own_variables(self, store: Any) -> None:
        learned = self.knowledge.to_save()
        if learned is not None:
            write_arrays(store, layout.factor_arrays(learned.factors))
            write_arrays(store, layout.scoring_arrays(learned.scoring))

    def restore_arrays(self, arrays: layout.Arrays) -> None:
        if not len(arrays["items"]):
            return  # an older release saved these for an untrained model too
        self.knowledge.release()
        super().restore_arrays(arrays)
        self.network = Fingerprint(self.encoder_weights())
        self.knowledge.put_scoring(layout.scoring_from(arrays), is_calibrated=True)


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


class Posterior(keras.layers.Layer):
    """Saves and loads the posterior's draws."""

    def __init__(self, knowledge: Knowledge, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._knowledge = knowledge
        self.built = True
        # A model's summary shows a shape only for layers that have both this and `output_shape`.
        self._build_shapes_dict = {"input_shape": self.output_shape}

    @property
    def output_shape(self) -> tuple[None, int]:
        return None, self._knowledge.draws.items.shape[2]

    def save_own_variables(self, store: Any) -> None:
        learned = self._knowledge.to_save()
        if learned is not None:
            write_arrays(store, vars(learned.draws))

    def load_own_variables(self, store: Any) -> None:
        arrays = read_arrays(store)
        if arrays:
            self._knowledge.put_draws(layout.Draws(**arrays))
