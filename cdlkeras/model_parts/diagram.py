"""A `CDL`'s inputs, outputs and layers as symbols, for Keras's plots and TensorBoard's graph."""

from typing import Any

import keras

from cdlkeras.layers.contract import Widths, encoder_input, forms_of, item_shape
from cdlkeras.training.network.base import Network


def _built_widths(model: Network) -> Widths:
    if not model.widths:
        raise AttributeError("The model's size depends on the vocabulary. Call fit first.")
    return model.widths


def _inputs_by_form(model: Network) -> dict[str, keras.KerasTensor]:
    widths = _built_widths(model)
    dtypes = {"tokens": "int32", "text": "string"}
    return {
        form: keras.Input(item_shape(form, widths), dtype=dtypes.get(form), name=form)
        for form in forms_of(model.reads)
    }


def inputs(model: Network) -> Any:
    return encoder_input(_inputs_by_form(model), model.reads)


def outputs(model: Network) -> tuple[keras.KerasTensor, keras.KerasTensor]:
    reconstruction_width = _built_widths(model)[model.decoder.reconstructs]
    code = keras.KerasTensor((None, model.settings.factors))
    return code, keras.KerasTensor((None, reconstruction_width))


def _built_in_code(model: Network, by_form: dict[str, keras.KerasTensor]) -> keras.KerasTensor:
    """Call `CDL.code`. A subclass's own may use a backend's ops, which take no symbols."""
    ours = next(cls for cls in type(model).__mro__ if cls.__module__ == "cdlkeras.model")
    return vars(ours)["code"](model, by_form)


def functional(model: Network) -> keras.Model:
    """Connect the model's own layers as a functional model with its two outputs."""
    by_form = _inputs_by_form(model)
    # Each form's last part ends at the form's width.
    parts = model.column_encoder.parts if model.column_encoder else ()
    for form, width in {part.form: part.stop for part in parts}.items():
        by_form.setdefault(form, keras.Input((width,), name=form))
    content = by_form if len(by_form) > 1 else by_form[model.reads]
    code = _built_in_code(model, by_form)
    item_vector = keras.layers.Identity(name="item_vector")(code)
    reconstruction = keras.layers.Identity(name="reconstruction")(model.decoder(code))
    return keras.Model(content, [item_vector, reconstruction], name=model.name)
