"""How a callback asks questions of the model that is being trained, whether a CDL or your own."""

import keras

from cdlkeras.errors import CDLError
from cdlkeras.layers.factors import factors_of
from cdlkeras.recommending.from_factors import learned_from_factorization
from cdlkeras.recommending.recommender import Recommender


class TrainedModel:
    """A model with a `Factors` layer, during a fit and at its end.

    Attributes:
        factors: That layer.
        data: The likes that it is trained on.
    """

    def __init__(self, model: keras.Model, needed_by: str) -> None:
        self.factors = factors_of(model, needed_by)
        self.is_cdl = hasattr(model, "fitted_state")
        self._model = model
        if self.is_cdl:
            self.data = model.data
        elif self.factors.solver is not None:
            self.data = self.factors.solver.data
        else:
            raise CDLError(
                f"In a model of your own, {needed_by} learns the training likes from "
                "ALSUpdate(data=..., encode=...). Give fit that callback too."
            )

    def recommender(self) -> Recommender:
        """Return something to ask, whose U and V belong to the network as it is now."""
        if self.is_cdl:
            return self._model.fitted_state.recommender()
        factorization = self.factors.factorization()
        return Recommender(learned_from_factorization(self.data, factorization, self.factors.a))
