"""Saves the encoder of a model of your own, so that a `Recommender` can place new items by it."""

import tempfile
import warnings
from pathlib import Path
from typing import Any, Self

import keras
import numpy as np
from keras import ops

from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.data.blocks import evenly
from cdlkeras.data.content import Content
from cdlkeras.errors import CDLError
from cdlkeras.layers import contract
from cdlkeras.layers.contract import Batch, Widths
from cdlkeras.layers.registry import saveable
from cdlkeras.model_parts.exporting import exported
from cdlkeras.recommending.encoding import SavedEncoder, keras_cause
from cdlkeras.serving.exported import Encoder
from cdlkeras.storage import archive
from cdlkeras.training.network.encoding import Encoding

_ITEMS_TO_CHECK = 64
_SAME_CODE = 0.02  # of their length, which leaves room for half precision


@saveable
class GivenEncoder(keras.Model):
    """Gives an encoder the items' content as it was read, since it has its own preprocessing.

    Attributes:
        encoding: Computes the codes of many items.
    """

    def __init__(self, encoder: keras.Layer, reads: str, widths: Widths, factors: int) -> None:
        super().__init__(name="given_encoder")
        self.encoder = encoder
        self.reads = reads
        self._sizes = {"widths": dict(widths), "factors": factors}
        self.encoding = Encoding(self.call, lambda: self.variables, reads, factors)
        self.encoding.picture_shape = widths.get("picture", self.encoding.picture_shape)
        self.built = True

    def call(self, batch: Batch) -> Tensor:
        """Compute the codes of some items, from their content by form."""
        content = {form: self._readable(batch[form]) for form in contract.forms_of(self.reads)}
        inputs = contract.inputs_for(self.encoder, content, self.reads)
        return ops.cast(self.encoder(inputs, training=False), "float32")

    def _readable(self, values: Any) -> Any:
        """A layer that does not say what it takes may have been written for dense arrays."""
        says = contract.is_built_in(self.encoder) or contract.named_inputs(self.encoder)
        if backend.is_sparse(values) and not says:
            return backend.dense(values)
        return contract.without_nan(values)

    def exported_encoder(self) -> Encoder:
        """Return the function that gives codes, and the layers that it may call."""
        return exported(self.encoding, [self.encoder])

    def load_own_variables(self, store: Any) -> None:
        if len(store.keys()):  # the users and items of a recommender
            raise CDLError("This file is a recommender. Open it with cdlkeras.Recommender.load.")

    def get_config(self) -> dict[str, Any]:
        encoder = keras.saving.serialize_keras_object(self.encoder)
        sizes = keras.tree.map_structure(int, dict(self._sizes))
        return archive.settings_of_factors(self.reads) | sizes | {"encoder": encoder}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        encoder = keras.saving.deserialize_keras_object(config["encoder"], custom_objects)
        model = cls(encoder, config["reads"], config["widths"], config["factors"])
        if not all(layer.built for layer in encoder._flatten_layers()):
            model.call(contract.sample_batch(config["reads"], config["widths"]))
        return model


def saved_copy(encoder: Any, content: Content, factors: int) -> SavedEncoder:
    """Save an encoder and load it again: later training cannot reach it, and its file opens."""
    if not isinstance(encoder, keras.Layer):
        raise CDLError(
            f"encoder must be a Keras layer or model, which can be saved, not {encoder!r:.40}. "
            "Or give only codes=, and each new item's code as add_items(..., vectors=)."
        )
    if not encoder.built:
        raise CDLError("The encoder has not been built. Give the one that was trained.")
    reads = contract.declared_reads(encoder) or ("bag" if content.bag.shape[1] else "vectors")
    widths = {form: contract.width_of(content, form) for form in contract.forms_of(reads)}
    if "picture" in widths:
        widths["picture"] = contract.picture_shape_for(encoder)
    model = GivenEncoder(encoder, reads, widths, factors)
    contract.require_codes(model.call, reads, widths, factors)

    own_classes = {type(layer).__name__: type(layer) for layer in encoder._flatten_layers()}
    try:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "encoder.keras")
            model.save(path)
            copy = SavedEncoder(archive.read_network(path), own_classes)
        copy.keras_model()
    except (TypeError, ValueError, NotImplementedError, CDLError) as error:
        raise CDLError(
            f"Keras cannot save the encoder and load it again: {keras_cause(error)} Mend that; or "
            "give only codes=, and each new item's code as add_items(..., vectors=)."
        ) from error
    return copy


def warn_if_other_codes(encoder: SavedEncoder, content: Content, codes: np.ndarray) -> None:
    """Warn if the encoder does not give the codes that V was solved around."""
    rows = evenly(np.arange(len(codes)), _ITEMS_TO_CHECK)
    difference = np.linalg.norm(encoder(content.take(rows)) - codes[rows])
    share = difference / max(np.linalg.norm(codes[rows]), np.float32(1e-12))
    if not share <= _SAME_CODE:
        warnings.warn(
            f"The encoder's output differs from the codes by {share:.0%}, so new items would be "
            "placed otherwise than the known ones. It gets their content as it was read, such as "
            "word counts: put any weighting inside it, as in keras.Model(bag, code).",
            stacklevel=3,
        )
