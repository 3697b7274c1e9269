"""Starting weights with which the paper's sigmoid layers are an autoencoder from the first step.

From random weights every item gets nearly the same code, and squared error through a sigmoid
gives a rare word too little gradient to change that.
"""

from typing import Any, NamedTuple

import keras
import numpy as np
import scipy.sparse as sp
from scipy.special import expit, logsumexp

from cdlkeras.backends import backend
from cdlkeras.data.corpus import Corpus, principal_directions
from cdlkeras.errors import CDLError
from cdlkeras.layers.sigmoid_dense import HALF
from cdlkeras.layers.weighting import WordWeighting

_MAX_ITEMS = 50_000
_MAX_LOGITS = 20_000_000
_CONFIDENCE = 0.5  # the decoder's first guess takes the layer below for Gaussian, which it is not


def is_sigmoid_stack(encoder: Any, decoder: Any) -> bool:
    """Tell whether these are the paper's sigmoid layers, with the decoder as the mirror."""
    if not (getattr(encoder, "sigmoid", False) and hasattr(decoder, "output_error")):
        return False
    return tuple(encoder.hidden) == tuple(decoder.hidden)[::-1]


def require_sigmoid_stack(encoder: Any, decoder: Any, purpose: str) -> None:
    if not is_sigmoid_stack(encoder, decoder):
        raise CDLError(f"{purpose} needs the paper's sigmoid layers. Use preset='paper'.")


class FedBySigmoids(NamedTuple):
    """The weights of a layer whose inputs lie around a half."""

    kernel: keras.Variable
    bias: keras.Variable
    input_axis: int


def fed_by_sigmoids(half: Any) -> list[FedBySigmoids]:
    """List such layers of the paper's encoder or decoder."""
    layers = [FedBySigmoids(dense.kernel, dense.bias, 0) for dense in half.dense]
    if hasattr(half, "table"):
        layers.append(FedBySigmoids(half.table, half.bias, 1))
    return layers


def start_sigmoid_stack(
    weighting: WordWeighting | None, encoder: Any, decoder: Any, corpus: Corpus
) -> None:
    """Set every layer's weights from a sample of the catalogue."""
    rng = np.random.default_rng(corpus.seed)
    rows = np.sort(rng.permutation(len(corpus.content))[:_MAX_ITEMS])
    clean = _weighted(corpus.content.bag[rows], weighting)

    # Each layer of the encoder keeps the principal components of the one below.
    below = clean
    logits_by_layer = []
    for layer in (encoder.words, *encoder.dense):
        basis = corpus.tfidf()[rows] if below is clean else below - below.mean(axis=0)
        directions = principal_directions(basis, layer.units, corpus.seed)
        logits = _assign_centred(layer, _spread_evenly(below, directions, rng), below)
        logits_by_layer.append(logits)
        below = expit(logits)

    # Each hidden layer of the decoder is regressed onto its mirror.
    noise = 0.0
    for layer, mirror_logits in zip(decoder.dense, logits_by_layer[-2::-1], strict=True):
        centred = below - below.mean(axis=0)
        kernel = _ridge(centred, centred.T @ mirror_logits / len(rows), noise)
        below = expit(_assign_centred(layer, kernel, below))
        # What dropout adds to a unit's variance. The next layer must not magnify it.
        noise = float(np.square(below).mean()) * decoder.dropout / (1 - decoder.dropout)
    _start_words(decoder, below, clean, noise)

    # A layer that subtracts a half from its inputs gets it back in its bias.
    for half in (encoder, decoder):
        for kernel, bias, input_axis in fed_by_sigmoids(half) if half.centred else ():
            bias.assign_add(HALF * kernel.numpy().sum(input_axis))


def _weighted(bag: sp.csr_array, weighting: WordWeighting | None) -> sp.csr_array:
    if weighting is None:
        return bag
    weights = backend.to_array(backend.entries(weighting(backend.to_sparse(bag))).values)
    return sp.csr_array((weights[: bag.nnz], bag.indices, bag.indptr), bag.shape)


def _spread_evenly(below: Any, directions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Half whiten the directions, and mix them so that each unit's input has a spread near 1."""
    spreads = (below @ directions).std(axis=0)
    scales = np.where(spreads > 1e-4 * spreads.max(), np.maximum(spreads, 1e-12) ** -0.5, 0)
    scales /= max(np.sqrt(np.mean(np.square(spreads * scales))), 1e-12)
    rotation, _ = np.linalg.qr(rng.normal(size=(len(scales), len(scales))))
    return directions * scales @ rotation


def _assign_centred(layer: Any, kernel: np.ndarray, below: Any) -> np.ndarray:
    """Set a layer's kernel, and the bias that gives its logits a mean of 0. Returns the logits."""
    logits = below @ kernel.astype(np.float32)
    layer.kernel.assign(kernel)
    layer.bias.assign(-logits.mean(axis=0))
    return logits - logits.mean(axis=0)


def _ridge(centred: np.ndarray, right_side: np.ndarray, noise: float) -> np.ndarray:
    """Solve with the covariance of `centred`, to which the noise and a little more are added."""
    covariance = centred.T @ centred / len(centred)
    floor = noise + 0.05 * np.trace(covariance) / len(covariance) + 1e-6
    identity = np.eye(len(covariance), dtype=np.float32)
    return np.linalg.solve(covariance + floor * identity, right_side)


def _start_words(decoder: Any, hidden: np.ndarray, clean: sp.csr_array, noise: float) -> None:
    """Give each word a linear discriminant, with a bias that keeps the word's frequency."""
    mean = hidden.mean(axis=0)
    centred = hidden - mean  # [items, units]
    word_mass = clean.sum(axis=0)  # [words]
    word_means = clean.T @ centred / (word_mass[:, None] + 2)  # [words, units]
    table = _CONFIDENCE * _ridge(centred, word_means.T, noise).T

    # Logits that vary raise a word's mean output, which the bias has to take back.
    sample = centred[:: 1 + len(centred) * len(table) // _MAX_LOGITS]
    excess = logsumexp(sample @ table.T, axis=0) - np.log(len(sample))
    excess += noise / 2 * np.square(table).sum(axis=1)
    log_odds = np.log((word_mass + 0.5) / (len(hidden) - word_mass + 0.5))
    decoder.table.assign(table)
    decoder.bias.assign(log_odds - table @ mean - excess)
