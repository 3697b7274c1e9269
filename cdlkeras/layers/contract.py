"""The forms of content that an encoder can read, and a check that a layer is an encoder."""

from collections.abc import Callable, Mapping
from typing import Any

import keras
import numpy as np
import scipy.sparse as sp
from keras import ops

from cdlkeras.backends import backend
from cdlkeras.data.content import Content
from cdlkeras.data.parts import SPARSE_FORMS, values_of
from cdlkeras.data.pictures.files import USUAL_SHAPE
from cdlkeras.errors import CDLError

Batch = dict[str, Any]  # some items' content, X
# By form, the number of columns; or for text, a picture or a feature, the shape of one item.
Widths = Mapping[str, Any]

_SAMPLE_ITEMS = 3
_UNNAMED = ("input_layer", "keras_tensor")  # how Keras's own names for inputs start
_DESCRIPTIONS = {
    "bag": "a sparse float32 [items, {}]",
    "tokens": "int32 [items, length], of any length",
    "vectors": "float32 [items, {}]",
    "columns": "a sparse float32 [items, {}]",
    "text": "strings [items]",
}
_IF_LACKING = {
    "tokens": "This encoder reads words in order, but the items are only a bag of words. "
    "Give the items' raw text in a table, or use the sdae encoder.",
    "vectors": "This encoder reads precomputed vectors, but the items have none. "
    "Give them with vectors= (--vectors), or use a text encoder.",
    "columns": "This encoder reads numbers, dates and categories, but the items have none.",
    "text": "This encoder reads raw text, but the items are only a bag of words. Give their text "
    "in a table.",
    "picture": "This encoder reads pictures, but the items have none. Name the column of their "
    "files with picture_column= (--picture-column).",
}


def forms_of(reads: str) -> list[str]:
    """Split what an encoder reads, such as "bag+vectors", into forms."""
    return reads.split("+")


def as_batch(content: Any, reads: str) -> Batch:
    """Name content by its form, unless it is named already."""
    return content if isinstance(content, dict) else {reads: content}


def encoder_input(batch: Batch, reads: str) -> Any:
    """Return the one form that an encoder reads, or a dict if it reads several."""
    forms = forms_of(reads)
    return batch[reads] if len(forms) == 1 else {form: batch[form] for form in forms}


def is_built_in(layer: keras.layers.Layer) -> bool:
    """Tell whether a layer's class is one of this package's."""
    return type(layer).__module__.startswith("cdlkeras.")


def readable_by(layer: keras.layers.Layer, values: Any) -> Any:
    """Make a sparse matrix dense, if this layer could not be expected to take it."""
    if not backend.is_sparse(values) or backend.has_sparse_layers or is_built_in(layer):
        return values
    return backend.dense(values)


def without_nan(values: Any) -> Any:
    """Set a feature's unknown numbers to zero. Anything else stays as it is."""
    is_dense = ops.is_tensor(values) and not backend.is_sparse(values)
    if is_dense and keras.backend.is_float_dtype(values.dtype):
        return ops.where(ops.isnan(values), ops.zeros_like(values), values)
    return values


def named_inputs(encoder: keras.layers.Layer) -> list[keras.KerasTensor]:
    """List the `keras.Input`s of a functional or sequential model. A plain layer has none."""
    return list(getattr(encoder, "inputs", None) or [])


def text_preprocessor_of(encoder: keras.layers.Layer) -> keras.layers.Layer | None:
    """Find the layer that turns text into a keras-hub task's inputs, and that it keeps apart."""
    preprocessor = getattr(encoder, "preprocessor", None)
    is_for_text = hasattr(preprocessor, "tokenizer") and named_inputs(encoder)
    return preprocessor if is_for_text else None


def declared_reads(encoder: keras.layers.Layer) -> str | None:
    """Find what an encoder says that it reads: by its attribute, or by its inputs' names."""
    if getattr(encoder, "reads", None):
        return encoder.reads
    if text_preprocessor_of(encoder) is not None:
        return "text"
    names = [tensor.name for tensor in named_inputs(encoder)]
    are_named = names and not any(name.startswith(_UNNAMED) for name in names)
    return "+".join(names) if are_named else None


def inputs_for(encoder: keras.layers.Layer, batch: Batch, reads: str) -> Any:
    """Arrange a batch as an encoder takes it: by its inputs' names, if it has named them."""
    preprocessor = text_preprocessor_of(encoder)
    if preprocessor is not None and reads == "text":
        return preprocessor(batch["text"])
    inputs = named_inputs(encoder)
    forms = forms_of(reads)
    batch = {form: readable_by(encoder, batch[form]) for form in forms}
    if len(forms) == len(inputs) == 1:
        return _shaped_for(inputs[0], batch[reads])
    if sorted(tensor.name for tensor in inputs) == sorted(forms):
        return keras.tree.map_structure(
            lambda tensor: _shaped_for(tensor, batch[tensor.name]), encoder.input
        )
    return encoder_input(batch, reads)


def _shaped_for(wanted: keras.KerasTensor, values: Any) -> Any:
    """Give one string or number an item the axis of `keras.Input((1,))`."""
    lacks_axis = len(values.shape) == 1 and wanted.shape[1:] == (1,)
    return ops.expand_dims(values, 1) if lacks_axis else values


def picture_shape_for(encoder: keras.layers.Layer) -> list[int]:
    """Find the height, width and channels of an encoder's pictures, or else choose usual ones."""
    inputs = named_inputs(encoder)
    shapes = [tensor.shape[1:] for tensor in inputs if tensor.name == "picture" or len(inputs) == 1]
    shape = shapes[0] if shapes else USUAL_SHAPE
    if len(shape) != len(USUAL_SHAPE) or shape[-1] not in (None, 1, 3, 4):
        raise CDLError(
            "A picture's input needs the shape (height, width, channels), with 1, 3 or 4 "
            f"channels; got {shape}."
        )
    return [size or usual for size, usual in zip(shape, USUAL_SHAPE, strict=True)]


def required_values(content: Content, form: str) -> Any:
    """Return one form of the content. Content that lacks the form is refused."""
    values = values_of(content, form)
    if values is None:
        other = (
            f"The encoder reads {form!r}, but the items have no feature of that name. Give one "
            f'with data.with_features({{{form!r}: array}}), or call the input "text" or "picture".'
        )
        raise CDLError(_IF_LACKING.get(form, other))
    return values


def width_of(content: Content, form: str) -> Any:
    """Return a form's entry in `Widths`. A picture's shape is for the encoder to say."""
    values = required_values(content, form)
    if form in ("text", "picture"):
        return []
    return list(values.shape[1:]) if form in content.features else int(values.shape[1])


def item_shape(form: str, widths: Widths) -> tuple[int | None, ...]:
    """Return the shape of one item in a form. Tokens may have any length."""
    if form == "tokens":
        return (None,)
    return (widths[form],) if isinstance(widths[form], int) else tuple(widths[form])


def input_shape_of(reads: str, widths: Widths) -> Any:
    """Return the shape of an encoder's input."""
    shapes = {form: (None, *item_shape(form, widths)) for form in forms_of(reads)}
    return encoder_input(shapes, reads)


def sample_batch(reads: str, widths: Widths) -> Batch:
    """Make up the content of a few items, with which layers can be built and checked."""
    return {form: backend.to_batch(_sample(form, widths)) for form in forms_of(reads)}


def _sample(form: str, widths: Widths) -> np.ndarray | sp.csr_array:
    if form == "tokens":
        return np.array([[1] * 15 + [0]] * _SAMPLE_ITEMS, np.int32)
    if form == "text":
        return np.array([b"some words"] * _SAMPLE_ITEMS, object)
    shape: Any = item_shape(form, widths)
    ones = np.ones((_SAMPLE_ITEMS, *shape), np.float32)
    return sp.csr_array(ones) if form in SPARSE_FORMS else ones


def build_and_check(encoder: keras.layers.Layer, reads: str, widths: Widths, factors: int) -> None:
    """Build an encoder, and refuse it unless it gives one vector of `factors` for each item."""
    has_own_build = type(encoder).build not in (keras.Layer.build, keras.Model.build)

    def code_of(batch: Batch) -> Any:
        # Built by its first call, a layer would take the sample's length for the only one.
        if has_own_build and not encoder.built:
            encoder.build(input_shape_of(reads, widths))
        return encoder(inputs_for(encoder, batch, reads), training=False)

    require_codes(code_of, reads, widths, factors)


def require_codes(
    code_of: Callable[[Batch], Any], reads: str, widths: Widths, factors: int
) -> None:
    """Try an encoder on a sample, and say what is wrong if it gives no codes."""
    try:
        output = code_of(sample_batch(reads, widths))
    except CDLError:
        raise
    except Exception as error:
        inputs = [
            _DESCRIPTIONS.get(form, f"{form} of the shape {{}} for each item").format(widths[form])
            for form in forms_of(reads)
        ]
        cause = " ".join(str(error).split())[:300]
        raise CDLError(
            f"With reads={reads!r} the encoder must accept {' and '.join(inputs)}, but it "
            f"failed: {cause}"
        ) from error
    _require_one_vector_an_item(tuple(getattr(output, "shape", ())), factors)


def _require_one_vector_an_item(shape: tuple[int, ...], factors: int) -> None:
    if shape == (_SAMPLE_ITEMS, factors):
        return
    sizes = ["items", *map(str, shape[1:])]
    returned = f"[{', '.join(sizes)}]" if shape else "no one tensor"
    alternative = f", or pass factors={shape[1]}" if len(shape) == 2 else ", after pooling"
    raise CDLError(
        f"The encoder must return [items, {factors}], one vector an item, but returns "
        f"{returned}. End it with keras.layers.Dense({factors}){alternative}."
    )
