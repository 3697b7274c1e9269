"""Builds layers for a catalogue, and starts their weights from its statistics."""

from collections.abc import Sequence
from typing import Any

import keras

from cdlkeras.data.content import Content
from cdlkeras.data.corpus import Corpus
from cdlkeras.data.dataset import Dataset
from cdlkeras.errors import CDLError
from cdlkeras.layers.contract import forms_of, input_shape_of, width_of
from cdlkeras.layers.sigmoid_start import is_sigmoid_stack, start_sigmoid_stack
from cdlkeras.layers.weighting import WordWeighting


def adapt(data: Dataset, *layers: keras.layers.Layer, seed: int = 0) -> None:
    """Build layers for a data set's items, and give them good starting weights.

    A weighting learns the words' rarity, and an encoder or decoder starts from a truncated SVD
    of the catalogue. Call it once, before training. `CDL` does this for its own layers.

    Args:
        data: The items to start from. Its likes are not used.
        *layers: Any of this package's weighting, scaling, encoder and decoder layers. An encoder
            needs its `factors`, and a decoder needs the encoder to be given too. The paper's
            sigmoid layers learn only if their weighting, encoder and decoder start together.
        seed: Decides the random part of the SVD.

    Raises:
        CDLError: If a layer is of another kind, or the items lack what it reads.

    Example:
        >>> encoder = cdlkeras.layers.SDAEEncoder(factors=16)
        >>> adapt(data, encoder)
        >>> tuple(encoder(data.content.bag[:3].toarray()).shape)
        (3, 16)
    """
    for layer in layers:
        if not hasattr(layer, "initialize"):
            raise CDLError(f"{type(layer).__name__} has nothing to adapt. Leave it out.")
    decoders = [layer for layer in layers if hasattr(layer, "reconstructs")]
    readers = [layer for layer in layers if layer not in decoders]
    encoder = next((layer for layer in readers if hasattr(layer, "factors")), None)
    weighting = next((layer for layer in readers if isinstance(layer, WordWeighting)), None)

    for layer in readers:
        _build_reader(layer, data.content)
    for decoder in decoders:
        if encoder is None:
            raise CDLError("A decoder takes its size from the encoder. Adapt both in one call.")
        build_decoder(
            decoder, encoder, encoder.factors, width_of(data.content, decoder.reconstructs)
        )
    decoder = decoders[0] if decoders else None
    start_layers(layers, data.content, seed, weighting, encoder, decoder)


def _build_reader(layer: Any, content: Content) -> None:
    widths = {form: width_of(content, form) for form in forms_of(layer.reads)}
    if hasattr(layer, "prepare"):
        layer.prepare(layer.factors, len(content.vocabulary))
    if not layer.built:
        layer.build(input_shape_of(layer.reads, widths))


def build_decoder(decoder: Any, encoder: Any, factors: int, outputs: int) -> None:
    """Build a decoder, and let it share the encoder's word vectors if it is tied."""
    if not decoder.built:
        if hasattr(decoder, "prepare"):
            decoder.prepare(outputs)
        decoder.build((None, factors))
    if hasattr(decoder, "tie") and hasattr(encoder, "word_vectors"):
        decoder.tie(encoder.word_vectors)


def start_layers(
    layers: Sequence[Any],
    content: Content,
    seed: int,
    weighting: WordWeighting | None,
    encoder: Any,
    decoder: Any,
) -> None:
    """Give built `layers` their starting weights. Those that are not ours stay as they are."""
    corpus = Corpus(content, seed)
    for layer in layers:
        if hasattr(layer, "initialize"):
            layer.initialize(corpus)
    if encoder in layers and decoder in layers and is_sigmoid_stack(encoder, decoder):
        start_sigmoid_stack(weighting, encoder, decoder, corpus)
