"""The layers that `CDL` is made of."""

from cdlkeras.layers.corruption import MaskingNoise, TokenDeletion
from cdlkeras.layers.decoders import SigmoidDecoder, SoftmaxDecoder, VectorDecoder
from cdlkeras.layers.dense import DenseEncoder
from cdlkeras.layers.joined import JoinedEncoder
from cdlkeras.layers.sdae import SDAEEncoder
from cdlkeras.layers.sequence import CNNEncoder, RNNEncoder

__all__ = [
    "CNNEncoder",
    "DenseEncoder",
    "JoinedEncoder",
    "MaskingNoise",
    "RNNEncoder",
    "SDAEEncoder",
    "SigmoidDecoder",
    "SoftmaxDecoder",
    "TokenDeletion",
    "VectorDecoder",
]
