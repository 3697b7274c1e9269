"""Greedy layer-wise pre-training: each sigmoid layer and its mirror, as a small autoencoder."""

from functools import partial
from typing import Any

from keras import ops

from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.backends.batching import Batching
from cdlkeras.layers.contract import Batch
from cdlkeras.training import stepping
from cdlkeras.training.epochs import run_epochs
from cdlkeras.training.network.base import Network
from cdlkeras.training.optimizer import FusedAdam

_LEARNING_RATE = 3e-3


def pretrain(network: Network, batching: Batching, verbose: bool) -> None:
    """Train the layers one after another, from the words up."""

    def loss(batch: Batch, targets: Any, errors: Tensor) -> Tensor:
        return stepping.total({"reconstruction_loss": ops.mean(errors) / 2}, network.metrics)

    for stage in range(len(network.encoder.hidden) + 1):
        if verbose:
            print(f"Pre-training layer {stage + 1}", flush=True)
        with backend.replicas(network).scope():
            optimizer = FusedAdam(_LEARNING_RATE)
            optimizer.build(network.trainable_weights)
        step = stepping.Step(optimizer, partial(_errors, network, stage), loss, is_centred=True)
        run_epochs(network, batching, network.settings.pretrain_epochs, step=step)


def _errors(network: Network, stage: int, batch: Batch) -> Tensor:
    """Compute the error with which one layer and its mirror rebuild each item's input to it."""
    encoder = network.encoder
    clean = network.weighting(batch["bag"])
    for below in range(stage):
        clean = ops.stop_gradient(encoder.stage(below, clean))
    hidden = encoder.stage(stage, network.corruption(clean, training=True))
    if stage == 0:
        return network.decoder.output_error(hidden, clean)
    rebuilt = ops.cast(network.decoder.dense[-stage](hidden), "float32")
    return ops.sum(ops.square(rebuilt - ops.cast(clean, "float32")), axis=1)
