"""Which encoder and decoder a `CDL`'s arguments mean."""

from typing import Any

import keras

from cdlkeras.backends import require_tensorflow
from cdlkeras.errors import CDLError, require_choice
from cdlkeras.layers.contract import declared_reads, forms_of
from cdlkeras.layers.corruption import MaskingNoise, TokenDeletion
from cdlkeras.layers.decoders import SigmoidDecoder, SoftmaxDecoder, VectorDecoder
from cdlkeras.layers.dense import DenseEncoder
from cdlkeras.layers.joined import JoinedEncoder
from cdlkeras.layers.sdae import SDAEEncoder
from cdlkeras.layers.sequence import CNNEncoder, RNNEncoder
from cdlkeras.layers.sigmoid_start import require_sigmoid_stack
from cdlkeras.training.presets import Preset, Settings

ENCODERS = {
    "sdae": SDAEEncoder,
    "cnn": CNNEncoder,
    "rnn": RNNEncoder,
    "dense": DenseEncoder,
    "joined": JoinedEncoder,
}
_HIDDEN_WIDTH = 200
_SOFTMAX_SAMPLES = 128


def choose_layers(
    preset: Preset,
    settings: Settings,
    encoder: Any,
    decoder: Any,
    reads: str | None,
    depth: int | None,
    has_text_model: bool,
) -> tuple[keras.layers.Layer, keras.layers.Layer, str]:
    """Return the encoder, the decoder, and the form of content that the encoder reads."""
    if encoder == "sdae" and has_text_model:
        encoder = "joined"
    if encoder == "sdae":
        hidden = [_HIDDEN_WIDTH] * (settings.depth - 1)
        encoder = SDAEEncoder(hidden, preset.sigmoid, name="encoder")
    elif depth is not None:
        raise CDLError("depth is for encoder='sdae'. Give another encoder its own sizes.")
    elif not isinstance(encoder, keras.layers.Layer):
        require_choice("encoder, if not a Keras layer,", encoder, tuple(ENCODERS))
        encoder = ENCODERS[encoder](name="encoder")

    reads = reads or declared_reads(encoder)
    if not (isinstance(reads, str) and all(map(str.isidentifier, forms_of(reads)))):
        raise CDLError(
            "Say which form of content the encoder reads: call its keras.Input 'text' or "
            "'picture', pass reads='bag', 'tokens' or the like to CDL, or give the encoder a "
            f"`reads` attribute; got {reads!r}."
        )
    require_readable(reads)
    if has_text_model and "vectors" not in forms_of(reads):
        raise CDLError("A text model needs an encoder that reads vectors. Leave out the encoder.")
    if decoder is None:
        decoder = _decoder_for(encoder, reads, preset)
    elif not (hasattr(decoder, "error") and hasattr(decoder, "reconstructs")):
        raise CDLError("A decoder needs `reconstructs` and `error`: see docs/encoders.md.")
    if getattr(decoder, "tied", False) and not _shares_words(encoder):
        raise CDLError("This encoder has no word vectors to share. Use a decoder with tied=False.")
    if settings.pretrain_epochs:
        require_sigmoid_stack(encoder, decoder, "pretrain_epochs")
    return encoder, decoder, reads


def require_readable(reads: str) -> None:
    """Refuse an encoder of raw text, under a backend that has no strings."""
    if "text" in forms_of(reads):
        require_tensorflow(
            "An encoder that reads raw text",
            "Set KERAS_BACKEND=tensorflow, or give the encoder tokens, as reads='tokens' or as a "
            "feature from data.with_features.",
        )


def corruption_for(reads: str) -> tuple[type[keras.layers.Layer], list[str]]:
    """Choose the kind of noise, and the forms that get it. Raw inputs get none."""
    forms = forms_of(reads)
    if "tokens" in forms:
        return TokenDeletion, ["tokens"]
    return MaskingNoise, [form for form in forms if form in ("bag", "vectors")]


def _shares_words(encoder: Any) -> bool:
    return hasattr(encoder, "word_vectors") and not getattr(encoder, "sigmoid", False)


def _decoder_for(encoder: Any, reads: str, preset: Preset) -> keras.layers.Layer:
    if reads == "vectors":
        return VectorDecoder(name="decoder")
    if getattr(encoder, "sigmoid", False):
        return SigmoidDecoder(encoder.hidden[::-1], encoder.dropout, name="decoder")
    if preset.sigmoid:
        return SigmoidDecoder(name="decoder")
    # Shared word vectors did better on validation data than a table of its own.
    return SoftmaxDecoder(tied=_shares_words(encoder), samples=_SOFTMAX_SAMPLES, name="decoder")
