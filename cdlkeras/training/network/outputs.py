"""What a subclass's `call` may do with the model's outputs, and how its own get their targets."""

import warnings
from typing import Any
from weakref import WeakValueDictionary

import keras
import numpy as np

from cdlkeras.data.ids import Ids
from cdlkeras.errors import CDLError, examples

# By their ids, since not every backend's tensors can be given an attribute.
_decoded: WeakValueDictionary[int, Any] = WeakValueDictionary()


def marked_as_decoded(reconstruction: Any) -> Any:
    """Remember the decoder's output, for as long as it lives."""
    _decoded[id(reconstruction)] = reconstruction
    return reconstruction


def warn_if_reconstruction_was_replaced(outputs: Any) -> None:
    """Warn of a `call` whose second output the built-in loss would never see."""
    if not isinstance(outputs, tuple | list) or len(outputs) < 2:
        raise CDLError(
            "call must return the item vector and the reconstruction, and then any outputs of "
            "your own, as a tuple."
        )
    if _decoded.get(id(outputs[1])) is not outputs[1]:
        warnings.warn(
            "Your call returns a reconstruction of its own, but the λ_n term is still the "
            "decoder's error for the item vector. Give CDL a decoder=, or add a loss for that "
            "output in compute_loss.",
            stacklevel=3,
        )


def require_item_batch(batch: Any) -> None:
    if not (isinstance(batch, dict) and "target" in batch):
        raise CDLError(
            "The loss needs the items' vectors beside their content. Pass it "
            "x = model.item_batch(rows) and y_pred = model(x, training=True)."
        )


def targets_by_item(targets: Any, given_for: Ids, items: Ids) -> Any:
    """Put `fit`'s `y` in the order of the model's items: one array, or a tuple of several."""
    if targets is None:
        return None
    rows = given_for.find(items)
    if (rows < 0).any():
        lacking = examples(items.take(np.flatnonzero(rows < 0)))
        raise CDLError(f"y has no row for the model's item {lacking}. Fit on data that lists all.")

    def in_order(target: Any) -> np.ndarray:
        array = np.asarray(target)
        if array.shape[:1] != (len(given_for),):
            raise CDLError(f"y must be an array with {len(given_for):,} rows, or a list of those.")
        return array[rows].astype(np.float32) if array.dtype.kind == "f" else array[rows]

    is_several = isinstance(targets, tuple | list) and len(targets) != len(given_for)
    if is_several:
        return tuple(in_order(target) for target in targets if target is not None)
    return in_order(targets)


def targets_for(targets: Any, outputs: Any) -> Any:
    """Line up targets with the last outputs. Each earlier output stands for its own."""
    if targets is None:
        return None
    targets = keras.tree.flatten(targets)
    return type(outputs)([*outputs[: len(outputs) - len(targets)], *targets])
