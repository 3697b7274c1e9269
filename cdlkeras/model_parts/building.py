"""Builds a `CDL`'s layers for content of some widths, and restores which of them are frozen."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import keras
import tensorflow as tf

from cdlkeras.data.content import Content
from cdlkeras.errors import CDLError
from cdlkeras.layers.adapting import build_decoder
from cdlkeras.layers.contract import build_and_check, forms_of, sample_batch, width_of

if TYPE_CHECKING:
    from cdlkeras.model import CDL

Widths = dict[str, int]  # the number of columns of each form of content
Frozen = dict[str, list[int]]  # the positions of the "layers" and "weights" that are not trainable


def widths_of(content: Content, forms: list[str], built_for: Widths) -> Widths:
    """Measure content, and refuse it if a model that was `built_for` some widths cannot read it."""
    widths = {form: width_of(content, form) for form in forms}
    if widths.get("bag") == 0:
        raise CDLError(
            "The items have no words to learn from. Give a table with a text column (--items), "
            "or precomputed vectors (--vectors) and the dense encoder."
        )
    if any(widths[form] != width for form, width in built_for.items()):
        raise CDLError(f"The model was built for {built_for} columns, not {widths}.")
    return widths


def build_network(model: "CDL", widths: Widths) -> list[keras.layers.Layer]:
    """Build every layer, and check the encoder's output.

    Returns:
        The layers that have yet to get their starting weights. One that came built keeps its own.
    """
    encoder = model.encoder
    decoder = model.decoder
    factors = model.settings.factors
    cleaners = {form: model.cleaner(form) for form in model.forms if form != "tokens"}
    unstarted = [layer for layer in (*cleaners.values(), encoder, decoder) if not layer.built]

    with _seeded(model.seed):
        for form, cleaner in cleaners.items():
            cleaner.build((None, widths[form]))
        if hasattr(encoder, "prepare"):
            encoder.prepare(factors, widths.get("bag", 0))
        noisy_width = sum(widths[form] for form in forms_of(model.reads) if form != "tokens")
        model.corruption.build((None, noisy_width or None))
        build_and_check(encoder, model.reads, widths, factors)
        build_decoder(decoder, encoder, factors, widths[decoder.reconstructs])
        model.built = True
        if has_unbuilt_layers(model):
            model(sample_batch(model.reads, widths))  # builds those that a subclass has added

    for layer in (encoder, decoder):
        if not layer.trainable:
            # Freezes the layers that it has only now made. Keras skips an unchanged value.
            layer.trainable = True
            layer.trainable = False
    return unstarted


def build_layers_of_loss(model: "CDL", targets: Any) -> None:
    """Build the layers that a subclass uses only in its loss, by computing that for one item."""
    rows = tf.zeros([1], tf.int64)
    x = model.feed().take(rows) | {"row": rows, "target": tf.zeros([1, model.settings.factors])}
    y = None
    if targets is not None:
        y = tf.nest.map_structure(lambda target: tf.gather(target, rows), targets)
    with _seeded(model.seed):
        model._compute_loss(x=x, y=y, y_pred=model(x), training=False)


def has_unbuilt_layers(model: keras.Model) -> bool:
    return not all(layer.built for layer in model.layers)


def added_layers(model: "CDL") -> list[keras.layers.Layer]:
    """List the layers that a subclass has added, and those inside them."""
    # A subclass makes its layers after `CDL` has made the last of its own.
    first_added = model.layers.index(model.posterior) + 1
    return [inner for layer in model.layers[first_added:] for inner in layer._flatten_layers()]


def frozen_parts(model: "CDL") -> Frozen:
    """Find the network's layers and weights that are not trainable."""
    return {
        kind: [position for position, part in enumerate(parts) if not part.trainable]
        for kind, parts in _parts_of(model).items()
    }


def freeze(model: "CDL", frozen: Frozen) -> None:
    # A layer passes its setting down, and comes before those inside it.
    for kind, parts in _parts_of(model).items():
        for position, part in enumerate(parts):
            part.trainable = position not in frozen[kind]


def _parts_of(model: "CDL") -> dict[str, list[Any]]:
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
