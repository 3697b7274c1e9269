"""A model's inputs, outputs and layers as symbols, for Keras's plots."""

from typing import Any

import keras

from cdlkeras.training.feed import as_batch, forms_of
from cdlkeras.training.network.protocol import Network


def inputs(model: Network, widths: dict[str, int]) -> Any:
    found = {
        form: keras.Input((None,), dtype="int32", name=form)
        if form == "tokens"
        else keras.Input((widths[form],), name=form)
        for form in forms_of(model.reads)
    }
    return found.get(model.reads, found)


def outputs(model: Network, widths: dict[str, int]) -> tuple[keras.KerasTensor, keras.KerasTensor]:
    sizes = model.settings.factors, widths[model.decoder.reconstructs]
    return keras.KerasTensor((None, sizes[0])), keras.KerasTensor((None, sizes[1]))


def functional(model: Network, widths: dict[str, int]) -> keras.Model:
    content = inputs(model, widths)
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
