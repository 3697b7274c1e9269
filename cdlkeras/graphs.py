"""Runs functions as graphs that are traced once, whatever the number of rows."""

from collections.abc import Callable
from functools import cache
from typing import Any

import tensorflow as tf


def call_traced(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` as a graph in which the first dimension of every tensor may vary."""
    return trace(function, *arguments)(*arguments)


def trace(function: Callable[..., Any], *arguments: Any) -> Any:
    return _graph_of(function).get_concrete_function(*tf.nest.map_structure(_relaxed, arguments))


@cache
def _graph_of(function: Callable[..., Any]) -> Any:
    # Autograph would only add to the tracing time: the code has no Python control flow on tensors.
    return tf.function(function, autograph=False)


def _relaxed(value: Any) -> Any:
    if not isinstance(value, tf.Tensor):
        return value
    return tf.TensorSpec([None, *value.shape[1:]] if value.shape.rank else [], value.dtype)
