"""What a model has learned, and the methods that it shares with `Recommender`."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, Unpack, cast

import keras
import numpy as np

from cdlkeras.backends import backend
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.ids import Id
from cdlkeras.errors import CDLError
from cdlkeras.layers.factor_store import Fingerprint
from cdlkeras.layers.factors import Factors
from cdlkeras.model_parts.file_sections import Posterior, ScoredFactors
from cdlkeras.model_parts.fitted_state import FittedState
from cdlkeras.recommending.controls import CONTROLS, Controls
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.training.keras_arguments import refuse_unusable
from cdlkeras.training.network.base import Network
from cdlkeras.training.network.encoding import Encoding
from cdlkeras.training.solver import are_same_codes, weights_beside

_Method = TypeVar("_Method", bound=Callable[..., Any])
_RECOMMENDER = cast(Recommender, Recommender)  # so that a type checker sees bound methods


class _EvaluateKeywords(Controls, total=False):
    """The list controls, and those of Keras's own arguments that do no harm."""

    verbose: int | str
    batch_size: int | None
    return_dict: bool


def _delegated(method: _Method, changes: bool = False) -> _Method:
    """Make a method of `Recommender`, with its signature and docstring, into one of `CDL`."""

    @functools.wraps(method)
    def delegate(self: "Answering", *args: Any, **kwargs: Any) -> Any:
        if changes and self.is_fitting:
            raise CDLError(f"{method.__name__} cannot be used while the model is training.")
        return method(self.fitted_state.recommender(), *args, **kwargs)

    return cast(_Method, delegate)


class Answering(Network):
    """The part of `CDL` that holds what was learned, and answers from it.

    Attributes:
        fitted_state: Owns the data, U and V, the score and any posterior.
    """

    def _add_factors(self) -> None:
        settings = self.settings
        factors = ScoredFactors(
            settings.factors,
            a=settings.a,
            b=settings.b,
            lambda_u=settings.lambda_u,
            lambda_v=settings.lambda_v,
            popularity=settings.popularity,
            name="factors",
        )
        self.latent = factors
        self.encoding = Encoding(
            self._item_vectors, self._network_variables, self.reads, settings.factors
        )
        self.fitted_state = FittedState(
            factors, self.encoding, self._follow_network, self.seed, self.reads
        )
        factors.fitted_state = self.fitted_state
        factors.encoder_weights = lambda: self.encoder.weights
        self.posterior = Posterior(self.fitted_state, lambda: factors.factors, name="posterior")

    def _network_variables(self) -> list[keras.Variable]:
        left_out = {id(weight) for weight in self.latent.weights}
        return [
            variable
            for variable in keras.Model.variables.fget(self)
            if id(variable) not in left_out
        ]

    @property
    def is_fitting(self) -> bool:
        """Whether a call of `fit` is under way."""
        return self.fitted_state.is_training

    # U and V

    def _is_behind_network(self) -> bool:
        """Tell whether the codes have changed, outside a fit, since V was solved around them."""
        if self.is_fitting or not self.latent.network.has_changed():
            return False
        codes = self.encoding(self.data.content, self.latent.log_counts > 0)
        if not are_same_codes(codes, self.latent.code_tensor()):
            return True
        self.latent.network = Fingerprint(weights_beside(self, self.latent))
        return False

    def _follow_network(self) -> None:
        if self._is_behind_network():
            self.update_factors()

    def _up_to_date_factors(self) -> Factors:
        # Solving here would cost a sweep at each step of a loop that reads V as its target.
        if not backend.is_tracing() and not self.is_fitting and self.latent.network.has_changed():
            warnings.warn(
                "The network has changed since U and V were solved. Call model.update_factors().",
                stacklevel=3,
            )
        return self.latent

    @property
    def data(self) -> Dataset:
        """Every user, item and like that the model knows."""
        return self.fitted_state.required().data

    @property
    def user_factors(self) -> keras.Variable:
        """U, `[users, factors]`, in the order of `data.user_ids`."""
        return self._up_to_date_factors().users

    @property
    def item_factors(self) -> keras.Variable:
        """V, `[items, factors]`, in the order of `data.item_ids`."""
        return self._up_to_date_factors().items

    def get_weights(self) -> list[np.ndarray]:
        """Return the values of the network's weights, and of the U and V that belong to it."""
        self._follow_network()
        return list(super().get_weights())

    def set_weights(self, weights: Sequence[np.ndarray]) -> None:
        """Set all weights. U and V are solved again unless they belong to that network.

        Args:
            weights: As from `get_weights`.
        """
        super().set_weights(weights)
        self._follow_network()

    def item_offsets(self) -> np.ndarray:
        """Return what likes have added to each item's encoder output (ε), `[items, factors]`."""
        self._follow_network()
        return self.item_factors.numpy() - self.encoding(
            self.data.content, self.latent.log_counts > 0
        )

    # Answering, which a Recommender does

    recommend = _delegated(_RECOMMENDER.recommend)
    recommend_each = _delegated(_RECOMMENDER.recommend_each)
    recommend_tables = _delegated(_RECOMMENDER.recommend_tables)
    recommend_from_likes = _delegated(_RECOMMENDER.recommend_from_likes)
    recommend_from_text = _delegated(_RECOMMENDER.recommend_from_text)
    similar_items = _delegated(_RECOMMENDER.similar_items)
    goes_with = _delegated(_RECOMMENDER.goes_with)
    similar_users = _delegated(_RECOMMENDER.similar_users)
    likely_users = _delegated(_RECOMMENDER.likely_users)
    rerank = _delegated(_RECOMMENDER.rerank)
    score = _delegated(_RECOMMENDER.score)
    explain = _delegated(_RECOMMENDER.explain)
    topics = _delegated(_RECOMMENDER.topics)
    item_uncertainty = _delegated(_RECOMMENDER.item_uncertainty)
    encode = _delegated(_RECOMMENDER.encode)
    export_vectors = _delegated(_RECOMMENDER.export_vectors)
    add_items = _delegated(_RECOMMENDER.add_items, changes=True)
    update_items = _delegated(_RECOMMENDER.update_items, changes=True)
    update_user = _delegated(_RECOMMENDER.update_user, changes=True)
    update_users = _delegated(_RECOMMENDER.update_users, changes=True)
    merge_users = _delegated(_RECOMMENDER.merge_users, changes=True)
    remove_items = _delegated(_RECOMMENDER.remove_items, changes=True)
    remove_users = _delegated(_RECOMMENDER.remove_users, changes=True)

    def evaluate(
        self,
        x: Dataset,
        k: int | Sequence[int] = (50, 300),
        *,
        only: Sequence[Id] | None = None,
        max_users: int | None = None,
        details: bool = False,
        replay: bool = False,
        next_order: bool = False,
        **others: Unpack[_EvaluateKeywords],
    ) -> dict[str, float]:
        """Measure the model's lists against held-out likes, as `Recommender.evaluate` does.

        Args:
            x: The held-out likes.
            k: One list length, or several.
            only: Rank only these items.
            max_users: Use a fixed random sample of this many users.
            details: Add baselines, coverage, and the metrics by users' activity.
            replay: Ask before each visit, and then tell a copy of the model of it.
            next_order: Score each user's first held-out order, repeats included.
            **others: Any list control, and Keras's `verbose`, `batch_size` and `return_dict`.

        Returns:
            Each metric by name.
        """
        keras_arguments: dict[str, Any] = dict(others)
        controls = {name: keras_arguments.pop(name) for name in CONTROLS if name in others}
        refuse_unusable("evaluate", keras_arguments)
        return self.fitted_state.recommender().evaluate(
            x,
            k,
            only=only,
            max_users=max_users,
            details=details,
            replay=replay,
            next_order=next_order,
            **controls,
        )
