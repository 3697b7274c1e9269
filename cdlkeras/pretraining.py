"""Greedy layer-wise pre-training: each sigmoid layer and its mirror, as a small autoencoder."""

from collections.abc import Iterator
from typing import Any

import keras
import tensorflow as tf

from cdlkeras.errors import CDLError
from cdlkeras.network import Network
from cdlkeras.optimizer import FusedAdam
from cdlkeras.stepping import BatchTrainer

_LEARNING_RATE = 1e-2


def require_sigmoid_stack(encoder: Any, decoder: Any, purpose: str) -> None:
    mirrored = getattr(encoder, "sigmoid", False) and hasattr(decoder, "output_error")
    if not (mirrored and tuple(encoder.hidden) == tuple(decoder.hidden)[::-1]):
        raise CDLError(f"{purpose} needs the paper's sigmoid layers. Use preset='paper'.")


def stages_of(network: Network) -> Iterator[keras.Model]:
    """Compiled models to fit one after the other, from the outermost layer inward."""
    for index in range(len(network.encoder.hidden) + 1):
        with network.distribute_strategy.scope():
            stage = _Stage(network, index)
            stage.compile(FusedAdam(_LEARNING_RATE))
        yield stage


class _Stage(BatchTrainer):
    def __init__(self, network: Network, index: int) -> None:
        super().__init__(["reconstruction_loss"])
        self._feed, self.index = network._feed, index
        self.weighting, self.corruption = network.weighting, network.corruption
        self.encoder, self.decoder = network.encoder, network.decoder
        self.built = True

    def _loss_terms(self, rows: tf.Tensor) -> dict[str, tf.Tensor]:
        clean = self.weighting(self._feed.take("bag", rows))
        for below in range(self.index):
            clean = tf.stop_gradient(self.encoder.stage(below, clean))
        hidden = self.encoder.stage(self.index, self.corruption(clean, training=True))
        if self.index == 0:
            error = self.decoder.output_error(hidden, clean)
        else:
            rebuilt = tf.cast(self.decoder.dense[-self.index](hidden), tf.float32)
            error = tf.reduce_sum(tf.square(rebuilt - tf.cast(clean, tf.float32)), axis=1)
        return {"reconstruction_loss": tf.reduce_mean(error) / 2}
