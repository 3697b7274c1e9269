"""Methods that people call on any Keras model, as far as they mean something here."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.items import in_terms_of
from cdlkeras.errors import CDLError
from cdlkeras.model_parts import diagram
from cdlkeras.model_parts.answering import Answering
from cdlkeras.training.feed import Feed
from cdlkeras.training.keras_arguments import refuse_unusable
from cdlkeras.training.network import outputs, starting


class KerasMethods(Answering):
    """The part of `CDL` that fits Keras's other habits to a model that trains on item rows."""

    _compiled_means: Sequence[keras.Metric] = ()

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

    def get_compile_config(self) -> dict[str, Any]:
        """Return what `compile` was given, in terms that every backend can read."""
        return _portable(super().get_compile_config())

    def compile_from_config(self, config: dict[str, Any]) -> None:
        """Compile a loaded model, which Keras does not do for a class with its own `compile`."""
        self.compile(**keras.saving.deserialize_keras_object(config))
        if self.optimizer is not None and self.built:
            self.optimizer.build(self.trainable_variables)

    def _compiled_terms(self, targets: Any, predictions: Any) -> dict[str, Tensor]:
        """Compute the loss that `compile` was given for a subclass's outputs, if there is one."""
        if getattr(self, "_compile_loss", None) is None:
            return {}
        if targets is None:
            raise CDLError("The compiled loss has no targets. Give them to fit as y=.")
        loss = self._compile_loss(outputs.targets_for(targets, predictions), predictions)
        # Keras has divided it among the replicas, which a step does to the whole loss.
        return {"compiled_loss": ops.cast(loss, "float32") * backend.replicas().count}

    def compute_metrics(
        self, x: Any, y: Any, y_pred: Any, sample_weight: Any = None
    ) -> dict[str, Any]:
        """Keras's hook, in which the targets are those of the last outputs."""
        return super().compute_metrics(x, outputs.targets_for(y, y_pred), y_pred, sample_weight)

    # Steps of your own

    def feed(self) -> Feed:
        """Internal: return the content that batches are taken from, with any live changes."""
        self.feed_on(self.data.content)
        return super().feed()

    def train_on_batch(self, x: Any, y: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Take one gradient step on some items. `update_factors` then brings U and V up to date.

        Args:
            x: The items' places in `data.item_ids`, `[items]`.
            y: Those rows of the targets for a subclass's own outputs.
            *args: As for Keras's `train_on_batch`.
            **kwargs: Likewise.

        Returns:
            The loss and the other logs, as Keras returns them.

        Raises:
            CDLError: If `x` is not rows of items, or the model has never been fitted.
        """
        rows = ops.convert_to_numpy(x) if ops.is_tensor(x) else np.asarray(x)
        count = len(self.data.item_ids)
        are_rows = rows.ndim == 1 and rows.dtype.kind in "iu" and len(rows) > 0
        if not (are_rows and rows.min() >= 0 and rows.max() < count):
            raise CDLError(
                f"train_on_batch takes items' rows, whole numbers from 0 to {count - 1:,}, since "
                "the model holds their content and their vectors. Afterwards, call "
                "update_factors(). To train on a Dataset, use fit."
            )
        self.feed()  # which renews the graph, if the items have changed
        if self.train_function is None:
            starting.compile_for(self, y)
        batch = rows if backend.steps_on_rows else self._content_batch(rows)
        return super().train_on_batch(batch, y, *args, **kwargs)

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
            feed = self.encoding.feed_of(content)
            x = backend.batches_for_predict(feed.take, feed.items, batch_size or 256)
            batch_size = None
        return super().predict(x, batch_size, *args, **kwargs)

    # Drawing

    def as_functional(self) -> keras.Model:
        """Return the same layers as a graph, which `keras.utils.plot_model` can draw."""
        return diagram.functional(self)

    @property
    def input(self) -> Any:
        """The symbolic input, as a functional model has one."""
        return diagram.inputs(self)

    @property
    def output(self) -> tuple[keras.KerasTensor, keras.KerasTensor]:
        """The two symbolic outputs."""
        return diagram.outputs(self)


def _portable(config: Any) -> Any:
    """Name Keras's own optimizer, where a config names the variant of it that PyTorch uses."""
    if not isinstance(config, dict):
        return config
    if str(config.get("module")).startswith("keras.src.backend.torch.optimizers"):
        config = config | {"module": "keras.optimizers", "registered_name": None}
    return {name: _portable(value) for name, value in config.items()}
