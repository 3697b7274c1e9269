"""A model's inputs, outputs and layers as symbols, for Keras's plots."""

from typing import Any

import keras

from cdlkeras.training.feed import as_batch, forms_of


def _widths(model: keras.Model) -> dict[str, int]:
    if not model.built:
        raise AttributeError("The model's size depends on the vocabulary. Call fit first.")
    return dict(model.builder.widths)


def inputs(model: keras.Model) -> Any:
    found = {
        form: keras.Input((None,), dtype="int32", name=form)
        if form == "tokens"
        else keras.Input((_widths(model)[form],), name=form)
        for form in forms_of(model.reads)
    }
    return found.get(model.reads, found)


def outputs(model: keras.Model) -> tuple[keras.KerasTensor, keras.KerasTensor]:
    widths = model.settings.factors, _widths(model)[model.decoder.reconstructs]
    return keras.KerasTensor((None, widths[0])), keras.KerasTensor((None, widths[1]))


def functional(model: keras.Model) -> keras.Model:
    content = inputs(model)
    batch = as_batch(content, model.reads).items()
    corrupted = {
        form: model.corruption(x if form == "tokens" else model.cleaner(form)(x))
        for form, x in batch
    }
    code = model.encoder(corrupted.get(model.reads, corrupted))
    ends = {"item_vector": code, "reconstruction": model.decoder(code)}
    return keras.Model(
        content, [keras.layers.Identity(name=name)(x) for name, x in ends.items()], name=model.name
    )
