"""Greedy layer-wise pre-training: each sigmoid layer and its mirror, as a small autoencoder."""

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from cdlkeras.training.stepping import Terms

LEARNING_RATE = 3e-3


def stage_loss(
    encoder: Any,
    decoder: Any,
    corruption: keras.layers.Layer,
    clean_bag_of: Callable[[tf.Tensor], tf.SparseTensor],
    stage: int,
    rows: tf.Tensor,
    targets: Any = None,
) -> Terms:
    """Compute the error with which one layer and its mirror rebuild that layer's input."""
    clean = clean_bag_of(rows)
    for below in range(stage):
        clean = tf.stop_gradient(encoder.stage(below, clean))
    hidden = encoder.stage(stage, corruption(clean, training=True))
    if stage == 0:
        errors = decoder.output_error(hidden, clean)
    else:
        rebuilt = tf.cast(decoder.dense[-stage](hidden), tf.float32)
        errors = tf.reduce_sum(tf.square(rebuilt - tf.cast(clean, tf.float32)), axis=1)
    return {"reconstruction_loss": tf.reduce_mean(errors) / 2}
