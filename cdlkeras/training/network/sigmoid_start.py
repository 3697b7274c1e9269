"""Starting weights with which the paper's sigmoid layers are an autoencoder from the first step.

From random weights every item gets nearly the same code, and squared error through a sigmoid
gives a rare word too little gradient to change that.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
import tensorflow as tf
from scipy.special import expit, logsumexp

from cdlkeras.data.corpus import Corpus, principal_directions
from cdlkeras.training.feed import Feed
from cdlkeras.training.network.protocol import Network

_MAX_ITEMS = 50_000
_CONFIDENCE = 0.5  # the decoder's first guess takes the layer below for Gaussian, which it is not


def start_sigmoid_stack(model: Network, corpus: Corpus) -> None:
    rng = np.random.default_rng(corpus.seed)
    rows = np.sort(rng.permutation(len(corpus.content))[:_MAX_ITEMS])
    sparse = model.cleaner("bag")(Feed(corpus.content, ["bag"]).take(tf.constant(rows))["bag"])
    shape = (len(rows), corpus.content.bag.shape[1])
    clean = sp.csr_array((sparse.values.numpy(), tuple(sparse.indices.numpy().T)), shape=shape)

    # Each layer of the encoder keeps the principal components of the one below.
    below, inputs = clean, []
    for layer in (model.encoder.words, *model.encoder.dense):
        basis = corpus.tfidf()[rows] if below is clean else below - below.mean(axis=0)
        kernel = _spread_evenly(below, principal_directions(basis, layer.units, corpus.seed), rng)
        inputs.append(_assign(layer, kernel, below))
        below = expit(inputs[-1])

    # Each hidden layer of the decoder is regressed onto its mirror.
    noise = 0.0
    for layer, wanted in zip(model.decoder.dense, inputs[-2::-1], strict=True):
        centred = below - below.mean(axis=0)
        below = expit(_assign(layer, _solve(centred, centred.T @ wanted / len(rows), noise), below))
        # What dropout adds to a unit's variance. The next layer must not magnify it.
        noise = float(np.square(below).mean()) * model.decoder.dropout / (1 - model.decoder.dropout)
    _start_words(model.decoder, below, clean, noise)


def _spread_evenly(below: Any, directions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Half whitened, and mixed so that every unit's input has a standard deviation of about 1."""
    spreads = (below @ directions).std(axis=0)
    scales = np.where(spreads > 1e-4 * spreads.max(), np.maximum(spreads, 1e-12) ** -0.5, 0)
    scales /= max(np.sqrt(np.mean(np.square(spreads * scales))), 1e-12)
    return directions * scales @ np.linalg.qr(rng.normal(size=(len(scales),) * 2))[0]


def _assign(layer: Any, kernel: np.ndarray, below: Any) -> np.ndarray:
    """Set a layer so that its inputs have a mean of 0, and return them."""
    inputs = below @ kernel.astype(np.float32)
    layer.kernel.assign(kernel)
    layer.bias.assign(-inputs.mean(axis=0))
    return inputs - inputs.mean(axis=0)


def _solve(centred: np.ndarray, right: np.ndarray, noise: float) -> np.ndarray:
    covariance = centred.T @ centred / len(centred)
    floor = noise + 0.05 * np.trace(covariance) / len(covariance) + 1e-6
    return np.linalg.solve(covariance + floor * np.eye(len(covariance), dtype=np.float32), right)


def _start_words(decoder: Any, hidden: np.ndarray, clean: sp.csr_array, noise: float) -> None:
    """A linear discriminant for each word, with a bias that keeps the word's frequency."""
    mean, mass = hidden.mean(axis=0), clean.sum(axis=0)
    centred = hidden - mean
    table = _CONFIDENCE * _solve(centred, (clean.T @ centred / (mass[:, None] + 2)).T, noise).T
    some = centred[:: 1 + len(centred) * len(table) // 20_000_000]
    excess = logsumexp(some @ table.T, axis=0) - np.log(len(some))
    excess += noise / 2 * np.square(table).sum(axis=1)
    decoder.table.assign(table)
    decoder.bias.assign(np.log((mass + 0.5) / (len(hidden) - mass + 0.5)) - table @ mean - excess)


def fed_by_sigmoids(model: Network) -> list[tuple[Any, Any, int]]:
    """The kernel, the bias and the kernel's input axis of each layer above the first."""
    layers = [*model.encoder.dense, *model.decoder.dense]
    found = [*((x.kernel, x.bias, 0) for x in layers), (model.decoder.table, model.decoder.bias, 1)]
    return [
        (kernel, bias, axis) for kernel, bias, axis in found if kernel.trainable and bias.trainable
    ]
