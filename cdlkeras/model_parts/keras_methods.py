"""Methods that people call on any Keras model, as far as they mean something here."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import keras
import numpy as np
import tensorflow as tf

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.items import in_terms_of
from cdlkeras.errors import CDLError
from cdlkeras.layers.contract import Batch
from cdlkeras.model_parts import diagram, outputs
from cdlkeras.model_parts.answering import Answering
from cdlkeras.training.epochs import forget_graphs
from cdlkeras.training.feed import Feed, content_batches
from cdlkeras.training.keras_arguments import refuse_unusable

if TYPE_CHECKING:
    from cdlkeras.model import CDL


class KerasMethods(Answering):
    """The part of `CDL` that fits Keras's other habits to a model that trains on item rows.

    Attributes:
        forms: The forms of content that the two networks need.
    """

    forms: list[str]
    _feed: Feed | None = None
    _compiled_means: Sequence[keras.Metric] = ()

    @property
    def has_own_objective(self) -> bool:
        """Whether a subclass has outputs or a loss of its own, for which targets make sense."""
        return self._overrides("call", "compute_loss", "train_step")

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """Set the optimizer. Only a subclass's own outputs can have a loss or metrics.

        Args:
            *args: As for Keras's `compile`.
            **kwargs: Likewise. In a list of losses or metrics, the first two outputs have None.

        Raises:
            CDLError: If there are metrics or loss weights, and no output that they could be for.
        """
        if not self.has_own_objective:
            names = ("loss_weights", "metrics", "weighted_metrics")
            refuse_unusable("compile", dict(zip(names, args[2:], strict=False)))
            refuse_unusable("compile", {name: kwargs.get(name) for name in names})
        super().compile(*args, **kwargs)
        # Keras logs an output's loss only if there are several.
        has_loss = self._compile_loss is not None
        means = [keras.metrics.Mean(name="compiled_loss")] if has_loss else []
        # Not tracked, or each `compile` would leave one more behind.
        object.__setattr__(self, "_compiled_means", means)

    @property
    def metrics(self) -> list[keras.Metric]:
        """Keras's list, and the mean of any compiled loss."""
        return [*super().metrics, *self._compiled_means]

    def compile_from_config(self, config: dict[str, Any]) -> None:
        """Compile a loaded model, which Keras does not do for a class with its own `compile`."""
        self.compile(**keras.saving.deserialize_keras_object(config))
        if self.optimizer is not None and self.built:
            self.optimizer.build(self.trainable_variables)

    def _compiled_terms(self, targets: Any, predictions: Any) -> dict[str, tf.Tensor]:
        """Compute the loss that `compile` was given for a subclass's outputs, if there is one."""
        if getattr(self, "_compile_loss", None) is None:
            return {}
        if targets is None:
            raise CDLError("The compiled loss has no targets. Give them to fit as y=.")
        loss = self._compile_loss(outputs.targets_for(targets, predictions), predictions)
        # Keras has divided it among the replicas, which `train_step` does to the whole loss.
        replicas = tf.distribute.get_strategy().num_replicas_in_sync
        return {"compiled_loss": tf.cast(loss, tf.float32) * replicas}

    def _maybe_symbolic_build(self, *args: Any, **kwargs: Any) -> None:
        """Do nothing: all is built, and Keras's own would fail across workers."""

    # Steps of your own

    def feed(self) -> Feed:
        """Internal: all items' content on the device, which is put there at its first use."""
        content = self.data.content
        if self._feed is None or self._feed.content is not content:
            with tf.init_scope():
                self._feed = self.encoding.feed_of(content, self.forms)
        return self._feed

    def drop_feed(self) -> None:
        """Internal: free that content, and the graph that holds it."""
        self._feed = None
        self.train_function = None

    def item_batch(self, rows: Any) -> Batch:
        """Gather some items as `call` and `compute_loss` take them, for a loop of your own.

        Args:
            rows: The items' places in `data.item_ids`, `[items]`.

        Returns:
            Their content by form, their "row", whether each "is_liked", and as "target" the
            vectors to train toward.

        Raises:
            CDLError: If the model has never been fitted.

        Example:
            >>> x = model.item_batch([0, 1, 2])
            >>> model.compute_loss(x, y_pred=model(x, training=True)).shape
            TensorShape([])
        """
        rows = tf.cast(rows, tf.int64)
        with tf.init_scope():
            feed = self.feed()
        return feed.take(rows) | {
            "row": rows,
            "is_liked": self.latent.has_offset(rows),
            "target": self.latent.targets(rows),
        }

    def train_on_batch(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        """Take one gradient step on some items. `update_factors` then brings U and V up to date.

        Args:
            x: The items' places in `data.item_ids`, `[items]`.
            *args: As for Keras's `train_on_batch`.
            **kwargs: Likewise.

        Returns:
            The loss and the other logs, as Keras returns them.

        Raises:
            CDLError: If `x` is not rows of items, or the model has never been fitted.
        """
        rows = np.asarray(x)
        count = len(self.data.item_ids)
        are_rows = rows.ndim == 1 and rows.dtype.kind in "iu" and len(rows) > 0
        if not (are_rows and rows.min() >= 0 and rows.max() < count):
            raise CDLError(
                f"train_on_batch takes items' rows, whole numbers from 0 to {count - 1:,}, since "
                "the model holds their content and their vectors. Afterwards, call "
                "update_factors(). To train on a Dataset, use fit."
            )
        if self._feed is not self.feed():
            forget_graphs(self)
        return super().train_on_batch(rows, *args, **kwargs)

    def predict(self, x: Any, batch_size: int | None = None, *args: Any, **kwargs: Any) -> Any:
        """Compute the networks' outputs. For lists of items, see `recommend`.

        Args:
            x: Content as `call` takes it, or a `Dataset` whose items are used.
            batch_size: How many items to take at a time.
            *args: As for Keras's `predict`.
            **kwargs: Likewise.

        Returns:
            The codes and the reconstructions, as arrays.
        """
        if isinstance(x, Dataset):
            content = in_terms_of(self.data.content, x.content)
            x = content_batches(self.encoding.feed_of(content), batch_size or 256)
            batch_size = None
        return super().predict(x, batch_size, *args, **kwargs)

    # Drawing

    def as_functional(self) -> keras.Model:
        """Return the same layers as a graph, which `keras.utils.plot_model` can draw."""
        return diagram.functional(cast("CDL", self))

    @property
    def input(self) -> Any:
        """The symbolic input, as a functional model has one."""
        return diagram.inputs(cast("CDL", self))

    @property
    def output(self) -> tuple[keras.KerasTensor, keras.KerasTensor]:
        """The two symbolic outputs."""
        return diagram.outputs(cast("CDL", self))
