"""Runs functions as graphs that are traced once, whatever the number of rows."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf


class Traced:
    """A function run as a graph in which the first dimension of every tensor may vary."""

    def __init__(self, function: Callable[..., Any]) -> None:
        # Autograph would only add tracing time: there is no Python control flow on tensors.
        self.function = tf.function(function, autograph=False)

    def graph_for(self, *arguments: Any) -> Any:
        return self.function.get_concrete_function(*tf.nest.map_structure(_relaxed, arguments))

    def __call__(self, *arguments: Any) -> Any:
        return self.graph_for(*arguments)(*arguments)


def _relaxed(value: Any) -> Any:
    if not isinstance(value, tf.Tensor):
        return value
    return tf.TensorSpec([None, *value.shape[1:]] if value.shape.rank else [], value.dtype)
