"""A `CDL`'s inputs, outputs and layers as symbols, for Keras's plots and TensorBoard's graph."""

from typing import TYPE_CHECKING, Any

import keras

from cdlkeras.layers.contract import as_batch, encoder_input, forms_of

if TYPE_CHECKING:
    from cdlkeras.model import CDL


def _built_widths(model: "CDL") -> dict[str, int]:
    if not model.widths:
        raise AttributeError("The model's size depends on the vocabulary. Call fit first.")
    return model.widths


def inputs(model: "CDL") -> Any:
    widths = _built_widths(model)
    by_form = {}
    for form in forms_of(model.reads):
        if form == "tokens":
            by_form[form] = keras.Input((None,), dtype="int32", name=form)
        else:
            by_form[form] = keras.Input((widths[form],), name=form)
    return encoder_input(by_form, model.reads)


def outputs(model: "CDL") -> tuple[keras.KerasTensor, keras.KerasTensor]:
    reconstruction_width = _built_widths(model)[model.decoder.reconstructs]
    code = keras.KerasTensor((None, model.settings.factors))
    return code, keras.KerasTensor((None, reconstruction_width))


def functional(model: "CDL") -> keras.Model:
    """Connect the model's own layers as a functional model with its two outputs."""
    content = inputs(model)
    corrupted = {}
    for form, values in as_batch(content, model.reads).items():
        clean = values if form == "tokens" else model.cleaner(form)(values)
        corrupted[form] = model.corruption(clean)
    code = model.encoder(encoder_input(corrupted, model.reads))
    item_vector = keras.layers.Identity(name="item_vector")(code)
    reconstruction = keras.layers.Identity(name="reconstruction")(model.decoder(code))
    return keras.Model(content, [item_vector, reconstruction], name=model.name)
