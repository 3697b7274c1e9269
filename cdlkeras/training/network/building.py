"""Builds a model's layers for some content, and gives them their starting weights."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import keras

from cdlkeras.data.content import Content
from cdlkeras.data.corpus import Corpus
from cdlkeras.errors import CDLError
from cdlkeras.layers.contract import build_and_check
from cdlkeras.training.feed import forms_of, width_of
from cdlkeras.training.network.pretraining import is_sigmoid_stack
from cdlkeras.training.network.protocol import Network
from cdlkeras.training.network.sigmoid_start import start_sigmoid_stack


class Builder:
    """Remembers the widths that a model was built for, and which layers still need a start."""

    def __init__(self, model: Network) -> None:
        self._model = model
        self.forms = sorted({*forms_of(model.reads), model.decoder.reconstructs})
        self.widths: dict[str, int] = {}
        self.unstarted: list[keras.layers.Layer] = []

    def widths_of(self, content: Content) -> dict[str, int]:
        """Refuses content that the model cannot read."""
        widths = {form: width_of(content, form) for form in self.forms}
        if widths.get("bag") == 0:
            raise CDLError(
                "The items have no words to learn from. Give a table with a text column (--items), "
                "or precomputed vectors (--vectors) and the dense encoder."
            )
        if self.widths and any(widths[form] != width for form, width in self.widths.items()):
            raise CDLError(f"The model was built for {self.widths} columns, not {widths}.")
        return widths

    def built_widths(self) -> dict[str, int]:
        if not self.widths:
            raise AttributeError("The model's size depends on the vocabulary. Call fit first.")
        return self.widths

    def build(self, widths: dict[str, int]) -> None:
        """Build for content with these numbers of columns, and check the encoder's output."""
        model, factors = self._model, self._model.settings.factors
        cleaners = {form: model.cleaner(form) for form in self.forms if form != "tokens"}
        # Layers that come already built keep their weights.
        fresh = [x for x in (*cleaners.values(), model.encoder, model.decoder) if not x.built]
        with _seeded(model.seed):
            for form, cleaner in cleaners.items():
                cleaner.build((None, widths[form]))
            _hook(model.encoder, "prepare")(factors, widths.get("bag", 0))
            read = {
                form: None if form == "tokens" else widths[form] for form in forms_of(model.reads)
            }
            model.corruption.build((None, sum(filter(None, read.values())) or None))
            build_and_check(model.encoder, read, factors)
            if not model.decoder.built:
                _hook(model.decoder, "prepare")(widths[model.decoder.reconstructs])
                model.decoder.build((None, factors))
        for layer in (model.encoder, model.decoder):
            if not layer.trainable:
                # Freezes the layers that it has only now made. Keras skips an unchanged value.
                layer.trainable = True
                layer.trainable = False
        _hook(model.decoder, "tie")(_hook(model.encoder, "word_vectors"))
        self.widths, self.unstarted, model.built = dict(widths), fresh, True

    def initialize(self, content: Content) -> None:
        """Start the new layers' weights from the catalogue."""
        model, corpus = self._model, Corpus(content, self._model.seed)
        for layer in self.unstarted:
            _hook(layer, "initialize")(corpus)
        halves = (model.encoder, model.decoder)
        if is_sigmoid_stack(*halves) and all(half in self.unstarted for half in halves):
            start_sigmoid_stack(model, corpus)
        self.unstarted = []

    def frozen(self) -> dict[str, list[int]]:
        """Which of the network's layers and weights are not trainable, by position."""
        parts = zip(("layers", "weights"), self._parts(), strict=True)
        return {kind: [n for n, x in enumerate(own) if not x.trainable] for kind, own in parts}

    def freeze(self, frozen: dict[str, list[int]]) -> None:
        # A layer passes its setting down, and comes before those inside it.
        for kind, own in zip(("layers", "weights"), self._parts(), strict=True):
            for number, part in enumerate(own):
                part.trainable = number not in frozen[kind]

    def _parts(self) -> tuple[list[Any], list[Any]]:
        halves = (self._model.encoder, self._model.decoder)
        layers = [layer for half in halves for layer in half._flatten_layers()]
        return layers, [weight for half in halves for weight in half.weights]


def _hook(layer: Any, name: str) -> Callable[..., Any]:
    """An optional method of an encoder or decoder."""
    return getattr(layer, name, lambda *_: None)


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Keras draws new layers' seeds from `random`. The caller's own state is put back."""
    state = random.getstate()
    random.seed(seed)
    try:
        yield
    finally:
        random.setstate(state)
