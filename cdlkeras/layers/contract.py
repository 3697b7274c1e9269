"""Checks, before any training, that a layer can be an encoder."""

import keras
import tensorflow as tf

from cdlkeras.errors import CDLError

_ITEMS = 3
_FORMS = {
    "bag": "a sparse float32 [items, {}]",
    "tokens": "int32 [items, length], of any length",
    "vectors": "float32 [items, {}]",
}


def build_and_check(
    encoder: keras.layers.Layer, widths: dict[str, int | None], factors: int
) -> None:
    """An encoder that reads several forms takes a dict of them."""
    reads = "+".join(widths)
    shapes = {form: (None, width) for form, width in widths.items()}
    samples = {form: _sample(form, width) for form, width in widths.items()}
    try:
        # Built by its first call, a layer would take the sample's length for the only one.
        if not encoder.built and type(encoder).build not in (keras.Layer.build, keras.Model.build):
            encoder.build(shapes.get(reads, shapes))
        output = encoder(samples.get(reads, samples), training=False)
    except CDLError:
        raise
    except Exception as error:
        wanted = " and ".join(_FORMS[form].format(width) for form, width in widths.items())
        raise CDLError(
            f"With reads={reads!r} the encoder must accept {wanted}, but it "
            f"failed: {' '.join(str(error).split())[:300]}"
        ) from error
    shape = tuple(getattr(output, "shape", ()))
    if shape != (_ITEMS, factors):
        found = f"[{', '.join(['items', *map(str, shape[1:])])}]" if shape else "no one tensor"
        other = f", or pass factors={shape[1]}" if len(shape) == 2 else ", after pooling"
        raise CDLError(
            f"The encoder must return [items, {factors}], one vector an item, but returns "
            f"{found}. End it with keras.layers.Dense({factors}){other}."
        )


def _sample(reads: str, width: int | None) -> tf.Tensor | tf.SparseTensor:
    if reads == "tokens":
        return tf.constant([[1] * 15 + [0]] * _ITEMS)
    ones = tf.ones((_ITEMS, width))
    return tf.sparse.from_dense(ones) if reads == "bag" else ones
