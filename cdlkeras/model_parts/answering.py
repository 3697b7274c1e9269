"""What a model has learned, and the methods that it shares with `Recommender`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import keras
import numpy as np

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.ids import Id
from cdlkeras.errors import CDLError
from cdlkeras.layers.factors import Factors
from cdlkeras.recommending.controls import Controls
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.training.handover import Handover
from cdlkeras.training.keras_arguments import refuse_unusable
from cdlkeras.training.network.encoding import Encoding
from cdlkeras.training.run import Run

_Method = TypeVar("_Method", bound=Callable[..., Any])
_RECOMMENDER = cast(Recommender, Recommender)  # so that a type checker sees bound methods


def _delegated(method: _Method, changes: bool = False) -> _Method:
    """A method of `Recommender`, with its signature and docstring, as one of `CDL`."""

    @functools.wraps(method)
    def delegate(self: "Answering", *args: Any, **kwargs: Any) -> Any:
        if changes and self.run:
            raise CDLError(f"{method.__name__} cannot be used while the model is training.")
        return method(self.handover.recommender(), *args, **kwargs)

    return cast(_Method, delegate)


class Answering(keras.Model):
    """Changes are made in a `Recommender`, and reach the weights when someone looks at those."""

    handover: Handover
    encoding: Encoding
    latent: Factors
    run: Run | None

    @property
    def data(self) -> Dataset:
        """Every user, item and like that the model knows."""
        self.handover.settle()
        return self.handover.trained()

    @property
    def user_factors(self) -> keras.Variable:
        """U, `[users, factors]`, in the order of `data.user_ids`."""
        self.handover.settle()
        return self.latent.users

    @property
    def item_factors(self) -> keras.Variable:
        """V, `[items, factors]`, in the order of `data.item_ids`."""
        self.handover.settle()
        return self.latent.items

    @property
    def weights(self) -> list[keras.Variable]:
        self.handover.settle()
        return list(super().weights)

    @property
    def variables(self) -> list[keras.Variable]:
        self.handover.settle()
        return list(super().variables)

    def get_weights(self) -> list[np.ndarray]:
        with self.handover.whole():
            return list(super().get_weights())

    def item_offsets(self) -> np.ndarray:
        """What likes have added to each item's encoder output (ε), `[items, factors]`."""
        return self.item_factors.numpy() - self.encoding(self.data.content)

    # Answering, which a Recommender does

    recommend = _delegated(_RECOMMENDER.recommend)
    recommend_each = _delegated(_RECOMMENDER.recommend_each)
    recommend_tables = _delegated(_RECOMMENDER.recommend_tables)
    recommend_from_likes = _delegated(_RECOMMENDER.recommend_from_likes)
    recommend_from_text = _delegated(_RECOMMENDER.recommend_from_text)
    similar_items = _delegated(_RECOMMENDER.similar_items)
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
        **others: Any,
    ) -> dict[str, float]:
        """As `Recommender.evaluate`. It also takes `verbose`, `batch_size` and `return_dict`."""
        controls = {name: others.pop(name) for name in Controls.__annotations__ if name in others}
        refuse_unusable("evaluate", others)
        how = {
            "only": only,
            "max_users": max_users,
            "details": details,
            "replay": replay,
            **controls,
        }
        return self.handover.recommender().evaluate(x, k, **how)
