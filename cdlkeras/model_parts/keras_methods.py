"""Methods that people call on any Keras model, as far as they mean something here."""

from typing import Any

import keras

from cdlkeras.data.content import Content
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.items import in_terms_of
from cdlkeras.model_parts.answering import Answering
from cdlkeras.training.feed import content_batches
from cdlkeras.training.keras_arguments import refuse_unusable
from cdlkeras.training.network import diagram
from cdlkeras.training.network.building import Builder


class KerasMethods(Answering):
    builder: Builder

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """As Keras's, with an optimizer and without a loss or metrics."""
        unusable = ("loss_weights", "metrics", "weighted_metrics")
        refuse_unusable("compile", dict(zip(unusable, args[2:], strict=False)))
        refuse_unusable("compile", {name: kwargs.get(name) for name in unusable})
        super().compile(*args, **kwargs)

    def compile_from_config(self, config: dict[str, Any]) -> None:
        # Keras's own does nothing for a class that overrides `compile`.
        self.compile(**keras.saving.deserialize_keras_object(config))
        if self.optimizer is not None and self.built:
            self.optimizer.build(self.trainable_variables)

    def _maybe_symbolic_build(self, *args: Any, **kwargs: Any) -> None:
        # Under a strategy Keras would call the model on a batch, which fails across workers.
        """`fit` has built the layers and the optimizer already."""

    def predict(self, x: Any, batch_size: int | None = None, *args: Any, **kwargs: Any) -> Any:
        """Both outputs, for content or for the items of a `Dataset`. For lists, see `recommend`."""
        if isinstance(x, Dataset):
            content: Content = in_terms_of(self.data.content, x.content)
            x, batch_size = content_batches(content, self.reads, batch_size or 256), None
        return super().predict(x, batch_size, *args, **kwargs)

    def as_functional(self) -> keras.Model:
        """The same layers as a graph, for `keras.utils.plot_model`, which draws no subclass's."""
        return diagram.functional(self, self.builder.built_widths())

    @property
    def input(self) -> Any:
        return diagram.inputs(self, self.builder.built_widths())

    @property
    def output(self) -> tuple[keras.KerasTensor, keras.KerasTensor]:
        return diagram.outputs(self, self.builder.built_widths())
