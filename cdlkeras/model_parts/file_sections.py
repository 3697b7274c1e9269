"""The layers through which Keras saves and loads a `CDL`'s score and posterior.

Neither is a weight. They go through layers only because a layer's path is a place in the file.
"""

from collections.abc import Callable
from typing import Any

import keras

from cdlkeras.layers.factor_store import Fingerprint, read_arrays, write_arrays
from cdlkeras.layers.factors import Factors
from cdlkeras.model_parts.fitted_state import FittedState
from cdlkeras.storage import layout


class ScoredFactors(Factors):
    """A `Factors` layer beside whose U and V the score's arrays are saved.

    Attributes:
        fitted_state: Owns those arrays.
        encoder_weights: Gives the weights that Keras loads before this layer's.
    """

    fitted_state: FittedState
    encoder_weights: Callable[[], list[keras.Variable]]

    _carries_mean = False  # `CDL` updates it in `compute_loss`, as any backend allows

    def release_views(self) -> None:
        self.fitted_state.release()

    def save_own_variables(self, store: Any) -> None:
        learned = self.fitted_state.to_save()
        if learned is not None:
            write_arrays(store, layout.factor_arrays(learned.factors))
            write_arrays(store, layout.scoring_arrays(learned.scoring))

    def restore_arrays(self, arrays: layout.Arrays) -> None:
        if not len(arrays["items"]):
            return  # an older release saved these for an untrained model too
        self.fitted_state.release()
        super().restore_arrays(arrays)
        self.network = Fingerprint(self.encoder_weights())
        fitted = self.fitted_state.fitted()  # Keras has loaded the data by now
        if fitted:
            scoring = layout.scoring_from(arrays)
            self.fitted_state.put(fitted._replace(scoring=scoring), is_calibrated=True)


class Posterior(keras.layers.Layer):
    """Saves and loads the posterior's draws."""

    def __init__(
        self, fitted_state: FittedState, factors: Callable[[], int], **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self._factors = factors
        self._fitted_state = fitted_state
        self.built = True
        # A model's summary shows a shape only for layers that have both this and `output_shape`.
        self._build_shapes_dict = {"input_shape": self.output_shape}

    @property
    def output_shape(self) -> tuple[None, int]:
        return None, self._factors()

    def save_own_variables(self, store: Any) -> None:
        learned = self._fitted_state.to_save()
        if learned is not None:
            write_arrays(store, vars(learned.draws))

    def load_own_variables(self, store: Any) -> None:
        arrays = read_arrays(store)
        if arrays and self._fitted_state.can_answer:
            self._fitted_state.amend(draws=layout.Draws(**arrays))
