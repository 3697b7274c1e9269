"""The forms of content that an encoder can read, and a check that a layer is an encoder."""

from typing import Any

import keras
import tensorflow as tf

from cdlkeras.data.content import Content
from cdlkeras.errors import CDLError

Batch = dict[str, Any]  # some items' content, by form
_SAMPLE_ITEMS = 3
_DESCRIPTIONS = {
    "bag": "a sparse float32 [items, {}]",
    "tokens": "int32 [items, length], of any length",
    "vectors": "float32 [items, {}]",
}
_IF_LACKING = {
    "tokens": "This encoder reads words in order, but the items are only a bag of words. "
    "Give the items' raw text in a table, or use the sdae encoder.",
    "vectors": "This encoder reads precomputed vectors, but the items have none. "
    "Give them with vectors= (--vectors), or use a text encoder.",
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


def width_of(content: Content, form: str) -> int:
    """Return the number of columns of a form. Content that lacks the form is refused."""
    values = getattr(content, form)
    if values is None:
        raise CDLError(_IF_LACKING[form])
    return int(values.shape[1])


def input_shape_of(reads: str, widths: dict[str, int]) -> Any:
    """Return the shape of an encoder's input. Tokens may have any length."""
    shapes = {form: (None, None if form == "tokens" else widths[form]) for form in forms_of(reads)}
    return encoder_input(shapes, reads)


def sample_batch(reads: str, widths: dict[str, int]) -> Batch:
    """Make up the content of a few items, with which layers can be built and checked."""
    batch = {}
    for form in forms_of(reads):
        if form == "tokens":
            batch[form] = tf.constant([[1] * 15 + [0]] * _SAMPLE_ITEMS)
        elif form == "bag":
            batch[form] = tf.sparse.from_dense(tf.ones((_SAMPLE_ITEMS, widths[form])))
        else:
            batch[form] = tf.ones((_SAMPLE_ITEMS, widths[form]))
    return batch


def build_and_check(
    encoder: keras.layers.Layer, reads: str, widths: dict[str, int], factors: int
) -> None:
    """Build an encoder, and refuse it unless it gives one vector of `factors` for each item."""
    has_own_build = type(encoder).build not in (keras.Layer.build, keras.Model.build)
    try:
        # Built by its first call, a layer would take the sample's length for the only one.
        if has_own_build and not encoder.built:
            encoder.build(input_shape_of(reads, widths))
        output = encoder(encoder_input(sample_batch(reads, widths), reads), training=False)
    except CDLError:
        raise
    except Exception as error:
        inputs = [_DESCRIPTIONS[form].format(widths.get(form)) for form in forms_of(reads)]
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
