"""Builds layers for a catalogue, and starts their weights from its statistics."""

from collections.abc import Sequence
from typing import Any

import keras

from cdlkeras.backends import backend
from cdlkeras.data.content import Content
from cdlkeras.data.corpus import Corpus
from cdlkeras.data.dataset import Dataset
from cdlkeras.errors import CDLError
from cdlkeras.layers.contract import (
    Widths,
    declared_reads,
    encoder_input,
    forms_of,
    input_shape_of,
    named_inputs,
    sample_batch,
    width_of,
)
from cdlkeras.layers.sigmoid_start import is_sigmoid_stack, start_sigmoid_stack
from cdlkeras.layers.weighting import WordWeighting


def adapt(data: Dataset, *layers: keras.layers.Layer, seed: int = 0) -> None:
    """Build layers for a data set's items, and give them good starting weights.

    A weighting learns the words' rarity, and an encoder or decoder starts from a truncated SVD
    of the catalogue. Call it once, before training. `CDL` does this for its own layers.

    Args:
        data: The items to start from. Its likes are not used.
        *layers: Any of this package's weighting, scaling, encoder and decoder layers. An encoder
            needs its `factors`, and a decoder needs the encoder to be given too, which may be
            your own. The paper's sigmoid layers learn only if their weighting, encoder and decoder
            start together.
        seed: Decides the random part of the SVD.

    Raises:
        CDLError: If a layer has no part in this, or the items lack what it reads.

    Example:
        >>> encoder = cdlkeras.layers.SDAEEncoder(factors=16)
        >>> adapt(data, encoder)
        >>> tuple(encoder(data.content.bag[:3].toarray()).shape)
        (3, 16)
    """
    decoders = [layer for layer in layers if hasattr(layer, "reconstructs")]
    others = [layer for layer in layers if layer not in decoders]
    readers = [layer for layer in others if hasattr(layer, "initialize")]
    weighting = next((layer for layer in readers if isinstance(layer, WordWeighting)), None)
    encoder = next((layer for layer in readers if hasattr(layer, "factors")), None)
    for layer in others:
        if layer not in readers:
            if encoder is not None or not decoders or hasattr(layer, "adapt"):
                raise CDLError(f"{type(layer).__name__} has nothing to adapt here. Leave it out.")
            encoder = layer  # one of your own, which only gives the decoders their size

    for layer in readers:
        _build_reader(layer, data.content)
    for decoder in decoders:
        if encoder is None:
            raise CDLError("A decoder takes its size from the encoder. Adapt both in one call.")
        outputs = width_of(data.content, decoder.reconstructs)
        build_decoder(decoder, encoder, _length_of_codes(encoder, data.content), outputs)
    decoder = decoders[0] if decoders else None
    start_layers(layers, data.content, seed, weighting, encoder, decoder)


def _reads(layer: Any, content: Content) -> tuple[str, Widths]:
    """Find what a layer reads, which unless it says so is the bag, and how wide that is."""
    reads = declared_reads(layer) or "bag"
    return reads, {form: width_of(content, form) for form in forms_of(reads)}


def _length_of_codes(encoder: Any, content: Content) -> int:
    if getattr(encoder, "factors", None):
        return int(encoder.factors)
    if named_inputs(encoder):
        return int(encoder.outputs[0].shape[-1])
    reads, widths = _reads(encoder, content)
    sample = keras.tree.map_structure(backend.dense, sample_batch(reads, widths))
    try:
        return int(keras.tree.flatten(encoder(encoder_input(sample, reads)))[0].shape[-1])
    except Exception as error:
        raise CDLError(
            f"A decoder takes its size from the encoder, and {type(encoder).__name__} could not "
            f"be tried on {reads!r}. Give it an attribute `factors`, the length of its codes."
        ) from error


def _build_reader(layer: Any, content: Content) -> None:
    reads, widths = _reads(layer, content)
    if hasattr(layer, "prepare"):
        layer.prepare(layer.factors, len(content.vocabulary))
    if not layer.built:
        layer.build(input_shape_of(reads, widths))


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
