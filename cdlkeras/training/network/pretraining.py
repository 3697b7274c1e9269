"""Greedy layer-wise pre-training: each sigmoid layer and its mirror, as a small autoencoder."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import tensorflow as tf

from cdlkeras.errors import CDLError
from cdlkeras.training.feed import Feed
from cdlkeras.training.network.protocol import Network
from cdlkeras.training.network.sigmoid_start import fed_by_sigmoids
from cdlkeras.training.optimizer import FusedAdam
from cdlkeras.training.stepping import Step, Terms

_LEARNING_RATE = 3e-3


def is_sigmoid_stack(encoder: Any, decoder: Any) -> bool:
    mirrored = getattr(encoder, "sigmoid", False) and hasattr(decoder, "output_error")
    return bool(mirrored and tuple(encoder.hidden) == tuple(decoder.hidden)[::-1])


def require_sigmoid_stack(encoder: Any, decoder: Any, purpose: str) -> None:
    if not is_sigmoid_stack(encoder, decoder):
        raise CDLError(f"{purpose} needs the paper's sigmoid layers. Use preset='paper'.")


def stages_of(model: Network, feed: Feed) -> Iterator[Step]:
    """Steps to train with one after the other, from the outermost layer inward."""
    for index in range(len(model.encoder.hidden) + 1):
        with model.distribute_strategy.scope():
            optimizer = FusedAdam(_LEARNING_RATE)
            optimizer.build(model.trainable_weights)
        yield Step(
            optimizer, partial(_loss_terms, model, feed, index), centred=fed_by_sigmoids(model)
        )


def _loss_terms(model: Network, feed: Feed, index: int, rows: tf.Tensor) -> Terms:
    clean = model.cleaner("bag")(feed.take(rows)["bag"])
    for below in range(index):
        clean = tf.stop_gradient(model.encoder.stage(below, clean))
    hidden = model.encoder.stage(index, model.corruption(clean, training=True))
    if index == 0:
        error = model.decoder.output_error(hidden, clean)
    else:
        rebuilt = tf.cast(model.decoder.dense[-index](hidden), tf.float32)
        error = tf.reduce_sum(tf.square(rebuilt - tf.cast(clean, tf.float32)), axis=1)
    return {"reconstruction_loss": tf.reduce_mean(error) / 2}
