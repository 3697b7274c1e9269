"""What training needs of a model: its layers and sizes, and steps on batches of items."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any

import keras
import numpy as np
from keras import ops

from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.data.content import Content
from cdlkeras.data.parts import Part
from cdlkeras.data.records import flags
from cdlkeras.errors import CDLError
from cdlkeras.layers.columns import ColumnEncoder
from cdlkeras.layers.contract import Batch, Widths
from cdlkeras.layers.factors import Factors
from cdlkeras.layers.given_weights import GivenWeights
from cdlkeras.training import stepping
from cdlkeras.training.feed import Feed
from cdlkeras.training.network.encoding import Encoding
from cdlkeras.training.presets import Settings


@dataclass(frozen=True)
class Sizes:
    """All that a model's layers take from its data, and from the encoder that it was given.

    Attributes:
        widths: Of the forms that the two networks need.
        factors: K.
        parts: What a `ColumnEncoder` adds to the code, if the model has one.
        keeps_size: Whether vectors are not scaled to unit length.
        keeps_given: Whether the encoder's first weights are kept for a retraining.
    """

    widths: Widths
    factors: int
    parts: Sequence[Part] = ()
    keeps_size: bool = False
    keeps_given: bool = False


class Network(keras.Model):
    """The part of `CDL` that the recipe is given. It knows nothing of answering or saving.

    Attributes:
        forms: The forms of content that the two networks need.
        latent: The `Factors` layer.
        encoding: Computes the codes of many items.
        sizes_itself: Whether `fit` chooses the number of factors.
        sizes: What the layers were built for, once they are.
        column_encoder: Adds the items' columns to the code, if the model has any to add.
        given_weights: The encoder's first weights, if it came with any.
        unstarted: The names of the layers that have yet to get their starting weights.
    """

    preset: str
    settings: Settings
    reads: str
    seed: int
    forms: list[str]
    latent: Factors
    encoding: Encoding
    sizes_itself: bool
    sizes: Sizes | None = None
    column_encoder: ColumnEncoder | None = None
    given_weights: GivenWeights | None = None
    unstarted: Sequence[str] = ()

    _feed: Feed | None = None
    _other_step: stepping.Step | None = None
    _reads_only_codes = False

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._step_block = stepping.SharedBlock()

    @property
    def widths(self) -> Widths:
        """The number of columns of each form of content, once the model is built."""
        return self.sizes.widths if self.sizes else {}

    @property
    def has_own_objective(self) -> bool:
        """Whether a subclass has outputs or a loss of its own, for which targets make sense."""
        return self._overrides("call", "compute_loss", "train_step")

    def _overrides(self, *methods: str) -> bool:
        """Tell whether a subclass from outside this package has its own of any of these."""
        modules = [getattr(type(self), method).__module__ or "" for method in methods]
        return any(module.partition(".")[0] not in ("cdlkeras", "keras") for module in modules)

    def _item_vectors(self, batch: Batch) -> Tensor:
        """Compute the first output of `call`, without the decoder where that is possible."""
        if self._overrides("call"):
            return ops.cast(self(batch, training=False)[0], "float32")
        return self.code(batch)

    # Batches

    def feed(self) -> Feed:
        """Internal: return the content that batches are taken from."""
        assert self._feed is not None
        return self._feed

    def feed_on(self, content: Content) -> None:
        """Internal: take batches from this content."""
        if self._feed is None or self._feed.content is not content:
            self._feed = self.encoding.feed_of(content, self.forms)
            stepping.forget_graphs(self)

    def drop_feed(self) -> None:
        """Internal: let go of that content, and of the graph that reads it."""
        self._feed = None
        self.train_function = None

    def item_batch(self, rows: Any) -> Batch:
        """Gather some items as `call` and `compute_loss` take them, for a loop of your own.

        Args:
            rows: The items' places in `data.item_ids`, `[items]`. Under JAX, they cannot be traced.

        Returns:
            Their content by form, their "row", whether each "is_liked", and as "target" the
            vectors to train toward.

        Raises:
            CDLError: If these are not rows, or the model has never been fitted.

        Example:
            >>> x = model.item_batch([0, 1, 2])
            >>> tuple(model.compute_loss(x, y_pred=model(x, training=True)).shape)
            ()
        """
        is_packed = isinstance(rows, tuple) and not all(map(np.isscalar, rows))
        # PyTorch's loader packs a batch in a list.
        holds_batch = isinstance(rows, list) and any(isinstance(part, dict) for part in rows)
        if is_packed or holds_batch or isinstance(rows, dict):
            raise CDLError(
                "item_batch takes items' rows. In a train_step of your own, first unpack what it "
                "is given with keras.utils.unpack_x_y_sample_weight. Only under TensorFlow is x "
                "then the rows: see docs/backends.md."
            )
        return self._with_targets(self._content_batch(rows))

    def _content_batch(self, rows: Any) -> Batch:
        feed = self.feed()

        def take(rows: np.ndarray) -> dict[str, Any]:
            is_liked = flags(self.latent.log_counts > 0, feed.items)[rows]
            places = rows.astype(backend.index_type)
            return feed.on_host(rows) | {"row": places, "is_liked": is_liked}

        return backend.for_rows(take, rows)

    def _with_targets(self, batch: Batch) -> Batch:
        """Add V as it is now. Keras may have asked for the batch before the last sweep."""
        return batch if "target" in batch else batch | {"target": self.latent.targets(batch["row"])}

    def step_data(self, rows: Any) -> tuple[Any, ...]:
        """Internal: turn rows, or rows and their targets, into what Keras's own step takes."""
        rows, y, _ = keras.utils.unpack_x_y_sample_weight(rows)
        x = self._content_batch(rows)
        return (x,) if y is None else (x, y)

    # A step, which is Keras's own

    if backend.steps_on_rows:

        def train_step(self, rows: Any) -> stepping.Terms:
            """Take one gradient step on the network, with V held still.

            Args:
                rows: Some items' places in `data.item_ids`; or those and their targets, as a pair.
                    Under JAX and PyTorch, the arguments are Keras's own.

            Returns:
                The logs so far in this epoch.
            """
            with self._stepping():
                logs = super().train_step(self.step_data(rows))
            if not backend.replicas(self).workers:
                return logs
            # Across workers, Keras reduces logs along axis 0, which a scalar does not have.
            return {name: ops.expand_dims(value, 0) for name, value in logs.items()}

    else:

        def train_step(self, *arguments: Any) -> Any:  # type: ignore[misc]
            """Take one gradient step on the network, with V held still."""
            with self._stepping():
                return super().train_step(*arguments)

    def _stepping(self) -> AbstractContextManager[None]:
        other = self._other_step
        is_centred = other is None or other.is_centred
        centred = stepping.centred_layers(self.encoder, self.decoder) if is_centred else []
        only_codes = not self._overrides("call", "compute_loss", "compute_metrics")
        return self._step_block.within(
            partial(stepping.descending, self, centred),
            partial(stepping.replacing, self, _reads_only_codes=only_codes),
        )

    def _compute_loss(
        self, x: Any = None, y: Any = None, y_pred: Any = None, *args: Any, **kwargs: Any
    ) -> Tensor:
        """Keras's hook around `compute_loss`. The replicas' gradients will be summed."""
        if self._other_step is None:
            loss = super()._compute_loss(self._with_targets(x), y, y_pred, *args, **kwargs)
        else:
            loss = self._other_step.loss(x, y, y_pred)
        return backend.as_loss(loss / backend.replicas(self).count)

    @property
    def variables(self) -> list[keras.Variable]:
        """Keras's list, with the state of any other step that is being taken."""
        return [*super().variables, *(self._other_step.state if self._other_step else ())]

    def _maybe_symbolic_build(self, *args: Any, **kwargs: Any) -> None:
        """Do nothing: all is built, and Keras's own would fail across workers."""

    def _symbolic_build(self, *args: Any, **kwargs: Any) -> None:
        """Likewise."""
