"""Writes TensorBoard's events with TensorBoard's own library, which needs no TensorFlow."""

import json
import time
import warnings
from pathlib import Path
from typing import Any

import keras
import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.plugins.graph.keras_util import keras_model_to_graph_def
from tensorboard.plugins.histogram.summary_v2 import histogram_pb
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.plugins.scalar.summary_v2 import scalar_pb
from tensorboard.plugins.text.summary_v2 import text_pb
from tensorboard.summary.writer.event_file_writer import EventFileWriter


class EventLog:
    """One run's file of events."""

    def __init__(self, folder: Path) -> None:
        self._writer = EventFileWriter(str(folder))

    def scalar(self, name: str, value: float, step: int) -> None:
        self._write(step=step, summary=scalar_pb(name, value))

    def histogram(self, name: str, values: np.ndarray, step: int) -> None:
        self._write(step=step, summary=histogram_pb(name, values))

    def text(self, name: str, markdown: str, step: int) -> None:
        self._write(step=step, summary=text_pb(name, markdown))

    def hyperparameters(self, values: dict[str, Any]) -> None:
        self._write(summary=hparams_pb(values))

    def graph(self, model: keras.Model) -> None:
        """Write a node for each layer. A subclassed model of one's own has no such graph."""
        functional = model.as_functional() if hasattr(model, "as_functional") else model
        if not isinstance(functional, keras.Function | keras.Sequential):
            return
        try:
            layers = json.loads(functional.to_json())
        except (TypeError, ValueError, NotImplementedError):
            warnings.warn(
                "TensorBoard gets no graph, since a layer has no get_config.", stacklevel=2
            )
            return
        # With the summary that Keras writes, the Graphs tab would open on an error.
        self._write(graph_def=keras_model_to_graph_def(layers).SerializeToString())

    def close(self) -> None:
        self._writer.close()

    def _write(self, **fields: Any) -> None:
        self._writer.add_event(Event(wall_time=time.time(), **fields))
        self._writer.flush()
