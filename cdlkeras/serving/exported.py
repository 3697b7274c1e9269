"""What a Keras model hands to the export, which alone imports TensorFlow."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class Encoder(NamedTuple):
    """A model's encoder, as an export needs it.

    Attributes:
        code_of: Gives the codes of a batch of content.
        layers: Those that it may call, and all inside them.
        forms: All forms of content that it reads.
        picture_shape: The size at which it reads any pictures.
    """

    code_of: Callable[[dict[str, Any]], Any]
    layers: list[Any]
    forms: Sequence[str]
    picture_shape: Sequence[int]
