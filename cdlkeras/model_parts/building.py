"""Builds a `CDL`'s layers for content of some widths, and restores which of them are frozen."""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import keras
import tensorflow as tf

from cdlkeras.data.content import Content
from cdlkeras.data.parts import Part, parts_of
from cdlkeras.errors import CDLError
from cdlkeras.layers.adapting import build_decoder
from cdlkeras.layers.columns import ColumnEncoder
from cdlkeras.layers.contract import (
    Widths,
    build_and_check,
    forms_of,
    picture_shape_for,
    sample_batch,
    width_of,
)
from cdlkeras.model_parts.file_sections import GivenWeights
from cdlkeras.training.network.architecture import is_built_in

if TYPE_CHECKING:
    from cdlkeras.model import CDL

Frozen = dict[str, list[int]]  # the positions of the "layers" and "weights" that are not trainable


_FEW_NUMBERS = 8  # in a vector, whose size then says much


@dataclass(frozen=True)
class Sizes:
    """All that a model's layers take from its data, and from the encoder that it was given.

    Attributes:
        widths: Of the forms that the two networks need.
        factors: K.
        parts: What a `ColumnEncoder` adds to the code, if the model has one.
        keeps_size: Whether vectors are not scaled to unit length.
        keeps_given: Whether the encoder's first weights are kept for a retraining.
    """

    widths: Widths
    factors: int
    parts: Sequence[Part] = ()
    keeps_size: bool = False
    keeps_given: bool = False

    @classmethod
    def for_new(cls, model: "CDL", widths: Widths, factors: int, parts: Sequence[Part]) -> "Sizes":
        """Complete the sizes of a model that is built for the first time."""
        encoder = model.encoder
        reads_raw_inputs = not {*forms_of(model.reads)} & {"bag", "tokens", "columns"}
        keeps_given = bool(encoder.weights) or (reads_raw_inputs and not is_built_in(encoder))
        keeps_size = widths.get("vectors", _FEW_NUMBERS) < _FEW_NUMBERS
        return cls(widths, factors, parts, keeps_size, keeps_given)


def widths_of(model: "CDL", content: Content) -> Widths:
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


def build_network(model: "CDL", sizes: Sizes, is_loading: bool) -> list[keras.layers.Layer]:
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
        if sizes.parts:
            model.column_encoder = ColumnEncoder(sizes.parts, name="column_encoder")
            model.column_encoder.build((None, factors))
        if sizes.keeps_given:
            model.given_weights = GivenWeights(lambda: encoder.weights, name="given_weights")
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
    added = [
        layer
        for layer in model.layers[first_added:]
        if not isinstance(layer, ColumnEncoder | GivenWeights)  # which come with the building
    ]
    return [inner for layer in added for inner in layer._flatten_layers()]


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
