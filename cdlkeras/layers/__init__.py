"""The layers that `CDL` is made of. Each works in any Keras model."""

from cdlkeras.layers.adapting import adapt
from cdlkeras.layers.corruption import MaskingNoise, TokenDeletion
from cdlkeras.layers.decoders import SigmoidDecoder, SoftmaxDecoder, VectorDecoder
from cdlkeras.layers.dense import DenseEncoder
from cdlkeras.layers.factors import Factors
from cdlkeras.layers.joined import JoinedEncoder
from cdlkeras.layers.reconstruction_loss import ReconstructionLoss
from cdlkeras.layers.scaling import VectorScaling
from cdlkeras.layers.sdae import SDAEEncoder
from cdlkeras.layers.sequence import CNNEncoder, RNNEncoder
from cdlkeras.layers.weighting import WordWeighting

__all__ = [
    "CNNEncoder",
    "DenseEncoder",
    "Factors",
    "JoinedEncoder",
    "MaskingNoise",
    "RNNEncoder",
    "ReconstructionLoss",
    "SDAEEncoder",
    "SigmoidDecoder",
    "SoftmaxDecoder",
    "TokenDeletion",
    "VectorDecoder",
    "VectorScaling",
    "WordWeighting",
    "adapt",
]
