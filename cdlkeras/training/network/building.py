"""Builds a `CDL`'s layers for content of some widths, and restores which of them are frozen."""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import keras
import numpy as np
from keras import ops

from cdlkeras.backends import backend
from cdlkeras.data.content import Content
from cdlkeras.data.parts import Part, parts_of
from cdlkeras.errors import CDLError
from cdlkeras.layers.adapting import build_decoder
from cdlkeras.layers.columns import ColumnEncoder
from cdlkeras.layers.contract import (
    Widths,
    build_and_check,
    forms_of,
    is_built_in,
    picture_shape_for,
    sample_batch,
    width_of,
)
from cdlkeras.layers.given_weights import GivenWeights
from cdlkeras.training.network.base import Network, Sizes

Frozen = dict[str, list[int]]  # the positions of the "layers" and "weights" that are not trainable


_FEW_NUMBERS = 8  # in a vector, whose size then says much


def sizes_for(model: Network, widths: Widths, factors: int, parts: Sequence[Part]) -> Sizes:
    """Complete the sizes of a model that is built for the first time."""
    encoder = model.encoder
    reads_raw_inputs = not {*forms_of(model.reads)} & {"bag", "tokens", "columns"}
    keeps_given = bool(encoder.weights) or (reads_raw_inputs and not is_built_in(encoder))
    keeps_size = widths.get("vectors", _FEW_NUMBERS) < _FEW_NUMBERS
    return Sizes(widths, factors, parts, keeps_size, keeps_given)


def widths_of(model: Network, content: Content) -> Widths:
    """Measure content, and refuse it if the model is built and cannot read it."""
    widths = {form: width_of(content, form) for form in model.forms}
    if "picture" in widths:
        widths["picture"] = picture_shape_for(model.encoder)
    if widths.get("bag") == 0:
        raise CDLError(
            "The items have no words to learn from. Give a table with a text column (--items), "
            "or precomputed vectors (--vectors)."
        )
    if model.sizes:
        if any(widths[form] != width for form, width in model.widths.items()):
            raise CDLError(f"The model was built for {model.widths} columns, not {widths}.")
        lacking = {*model.sizes.parts} - {*parts_of(content)}
        if lacking:
            raise CDLError(f"The model was built for other {min(lacking).name} than these.")
    return widths


def build_network(model: Network, sizes: Sizes, is_loading: bool) -> None:
    """Give a model its sizes, and build every layer for them."""
    model.settings = replace(model.settings, factors=sizes.factors)
    model.latent.factors = sizes.factors
    model.unstarted = tuple(layer.name for layer in _build_layers(model, sizes, is_loading))
    model.sizes = sizes

    encoding = model.encoding
    encoding.factors = sizes.factors
    encoding.forms = list(dict.fromkeys([*encoding.forms, *(part.form for part in sizes.parts)]))
    encoding.picture_shape = sizes.widths.get("picture", encoding.picture_shape)


def _build_layers(model: Network, sizes: Sizes, is_loading: bool) -> list[keras.layers.Layer]:
    """Build every layer, and check the encoder's output.

    Returns:
        The layers that have yet to get their starting weights. One that came built keeps its own.
    """
    encoder = model.encoder
    decoder = model.decoder
    factors = sizes.factors
    widths = sizes.widths
    cleaners = {form: model.cleaner(form) for form in model.forms if form in ("bag", "vectors")}
    if "vectors" in cleaners:
        model.scaling.keeps_size = sizes.keeps_size
    unstarted = [layer for layer in (*cleaners.values(), encoder, decoder) if not layer.built]

    with _seeded(model.seed):
        _reseed_initializers(model)
        for form, cleaner in cleaners.items():
            cleaner.build((None, widths[form]))
        if hasattr(encoder, "prepare"):
            encoder.prepare(factors, widths.get("bag", 0))
        noisy_width = sum(widths[form] for form in model.noisy_forms if form != "tokens")
        model.corruption.build((None, noisy_width or None))
        # A saved encoder cannot run before Keras has loaded its lookup tables.
        if not (is_loading and encoder.built):
            build_and_check(encoder, model.reads, widths, factors)
        build_decoder(decoder, encoder, factors, widths[decoder.reconstructs])
        if not all(layer.built for layer in decoder._flatten_layers()):
            decoder(ops.zeros((1, factors)))  # one of your own, which has no `build` for them
        if sizes.parts:
            columns = ColumnEncoder(sizes.parts, name="column_encoder")
            columns.build((None, factors))
            _attach(model, "column_encoder", columns)
        if sizes.keeps_given:
            given = GivenWeights(lambda: encoder.weights, name="given_weights")
            _attach(model, "given_weights", given)
        model.built = True
        if has_unbuilt_layers(model):
            model(sample_batch(model.reads, widths))  # builds those that a subclass has added

    for layer in (encoder, decoder):
        if not layer.trainable:
            # Freezes the layers that it has only now made. Keras skips an unchanged value.
            layer.trainable = True
            layer.trainable = False
    return unstarted


def _reseed_initializers(model: Network) -> None:
    """Give unbuilt layers of the user's new seeds. They drew theirs when they were made."""
    own_parts = [part for part in (model.encoder, model.decoder) if not is_built_in(part)]
    layers = [inner for part in own_parts for inner in part._flatten_layers()]
    for layer in (*layers, *added_layers(model)):
        for attribute in () if layer.built else vars(layer).values():
            is_initializer = isinstance(attribute, keras.Initializer)
            if is_initializer and getattr(attribute, "_init_seed", 0) is None:
                attribute.seed = random.randrange(1 << 30)


def _attach(model: Network, name: str, layer: keras.layers.Layer) -> None:
    setattr(model, name, layer)
    # PyTorch keeps a layer apart, where the class's None of the same name would hide it.
    model.__dict__[name] = layer


def build_loss(model: Network, targets: Any) -> None:
    """Build what only a subclass's loss and metrics use, by computing those for one item."""
    # JAX cannot make a compiled loss's or metric's variables within a step.
    if not (has_unbuilt_layers(model) or (backend.is_stateless and model.has_own_objective)):
        return
    rows = np.zeros(1, backend.index_type)
    x = model.feed().take(rows) | {"row": backend.to_batch(rows)}
    x["target"] = ops.zeros((1, model.settings.factors))
    y = None
    if targets is not None:
        y = keras.tree.map_structure(lambda target: ops.convert_to_tensor(target[:1]), targets)
    with _seeded(model.seed):
        y_pred = model(x)
        model._compute_loss(x, y, y_pred, training=False)
        if backend.is_stateless:
            model.compute_metrics(x, y, y_pred)


def has_unbuilt_layers(model: keras.Model) -> bool:
    return not all(layer.built for layer in model.layers)


def added_layers(model: Network) -> list[keras.layers.Layer]:
    """List the layers that a subclass has added, and those inside them."""
    # A subclass makes its layers after `CDL` has made the last of its own.
    first_added = model.layers.index(model.posterior) + 1
    added = [
        layer
        for layer in model.layers[first_added:]
        if not isinstance(layer, ColumnEncoder | GivenWeights)  # which come with the building
    ]
    return [inner for layer in added for inner in layer._flatten_layers()]


def frozen_parts(model: Network) -> Frozen:
    """Find the network's layers and weights that are not trainable."""
    return {
        kind: [position for position, part in enumerate(parts) if not part.trainable]
        for kind, parts in _parts_of(model).items()
    }


def freeze(model: Network, frozen: Frozen) -> None:
    # A layer passes its setting down, and comes before those inside it.
    for kind, parts in _parts_of(model).items():
        for position, part in enumerate(parts):
            part.trainable = position not in frozen[kind]


def _parts_of(model: Network) -> dict[str, list[Any]]:
    layers = [*model.encoder._flatten_layers(), *model.decoder._flatten_layers()]
    weights = [*model.encoder.weights, *model.decoder.weights]
    return {"layers": layers + added_layers(model), "weights": weights}


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed `random`, from which Keras draws new layers' seeds. The caller's state is put back."""
    state = random.getstate()
    random.seed(seed)
    try:
        yield
    finally:
        random.setstate(state)
