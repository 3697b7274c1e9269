"""Text as vectors, from a pre-trained sentence model."""

import os
import re
import threading
from collections.abc import Sequence
from contextlib import closing
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cdlkeras.data.text.embedding_cache import EmbeddingCache, unit
from cdlkeras.data.text.markup import without_markup
from cdlkeras.data.text.model_files import ModelFiles
from cdlkeras.data.text.runtimes import Reading, Runtime, runtime_for
from cdlkeras.errors import NoTextModel
from cdlkeras.system import PathLike, progress

PLACE_VARIABLE = "CDLKERAS_TEXT_MODEL"
_PROBE = "A quiet guide to 12 owls, rye bread and night trains."
_TEXTS_AT_ONCE = 256
_MOST_CHARACTERS = 10_000  # more than any such model reads
_LEAST_TO_CACHE = 16  # fewer are live queries, which are quick, and nobody's to keep
_E5, _E5_PREFIXES = r"^(multilingual-)?e5-(small|base|large)(-v2)?$", ("query: ", "passage: ")
_OPENED: dict[Any, tuple[Runtime, np.ndarray, str | None]] = {}
_ONE_AT_A_TIME = threading.Lock()  # a fast tokenizer refuses a second thread


@dataclass(frozen=True)
class TextModel:
    """Which model made some vectors. Nothing is loaded until there is text to embed.

    Attributes:
        name: On the Hugging Face hub, or a folder.
        probe: Its vector for one fixed sentence, which tells it from others wherever it lies.
        revision: The hub's commit.
        length, pooling: How it read a text, which holds wherever it is loaded from.
        query_prefix, passage_prefix: What goes before a query, and before an item's text.
        place: Where to find it now, if not under `name`.
    """

    name: str
    probe: Sequence[float]
    revision: str | None = None
    length: int | None = None
    pooling: str | None = None
    query_prefix: str = ""
    passage_prefix: str = ""
    place: str | None = None

    @classmethod
    def named(
        cls, name: PathLike, query_prefix: str | None = None, passage_prefix: str | None = None
    ) -> "TextModel":
        """`name` may end in "@revision". The e5 family has its prefixes by default."""
        folder = Path(name).expanduser()
        name, _, wanted = (
            (str(folder.resolve()), "", "") if folder.is_dir() else os.fspath(name).partition("@")
        )
        with _ONE_AT_A_TIME:
            model, probe, revision = _opened(name, wanted or None)
        usual = _E5_PREFIXES if re.search(_E5, Path(name).name) else ("", "")
        query, passage = (
            x if own is None else own
            for own, x in zip((query_prefix, passage_prefix), usual, strict=True)
        )
        return cls(name, probe.tolist(), revision, *model.reading, query, passage)

    def saved(self) -> list[Any]:
        return list(astuple(self)[:-1])

    def for_queries(self) -> "TextModel":
        return replace(self, passage_prefix=self.query_prefix)

    def at(self, place: PathLike | None) -> "TextModel":
        return self if place is None else replace(self, place=os.fspath(place))

    def embed(self, texts: Sequence[str], cached: bool = False) -> np.ndarray:
        """`[texts, dimensions]`, of unit length. A blank text gives zeros."""
        clean = [" ".join(without_markup(text)[:_MOST_CHARACTERS].split()) for text in texts]
        clean = [x and self.passage_prefix + x.encode(errors="replace").decode() for x in clean]
        found = {"": np.zeros(len(self.probe), np.float32)}
        if wanted := {*clean} - {""}:
            model = self.loaded()
            with closing(
                EmbeddingCache(
                    self.probe, model.reading.length, cached or len(wanted) >= _LEAST_TO_CACHE
                )
            ) as disk:
                found |= disk.get(wanted)
                # Texts of like length need little padding.
                missing = sorted(wanted - found.keys(), key=lambda text: (-len(text), text))
                with progress("Embedding", len(missing), " texts") as bar:
                    for start in range(0, len(missing), _TEXTS_AT_ONCE):
                        part = missing[start : start + _TEXTS_AT_ONCE]
                        with _ONE_AT_A_TIME:
                            new = dict(zip(part, _encode(model, part), strict=True))
                        disk.put(new)
                        found |= new
                        bar.update(len(part))
        return np.array([found[text] for text in clean], np.float32).reshape(
            len(clean), len(self.probe)
        )

    def loaded(self) -> Runtime:
        place = self.place or os.environ.get(PLACE_VARIABLE) or self.name
        revision = self.revision if place == self.name else None
        with _ONE_AT_A_TIME:
            model, probe, _ = _opened(place, revision, Reading(self.length, self.pooling))
        if len(probe) != len(self.probe) or probe @ unit(np.array(self.probe)) < 0.999:
            raise NoTextModel(
                f"This model was trained with the text model {self.name}, and {place} gives other "
                "vectors. Name a folder that holds the same one with --text-model, or train again."
            )
        return model


def _encode(model: Runtime, texts: list[str]) -> np.ndarray:
    """Scaled here, since half precision would leave them only nearly of unit length."""
    return unit(model.vectors(texts))


def _opened(
    place: str, revision: str | None = None, reading: Reading | None = None
) -> tuple[Runtime, np.ndarray, str | None]:
    """Once for each process: the model, its probe and its revision."""
    if (key := (place, revision, reading := reading or Reading())) not in _OPENED:
        advice = (
            "Without a network, copy its folder here and name that with --text-model, "
            f"text_model= or {PLACE_VARIABLE}."
        )
        model = runtime_for(files := ModelFiles(place, revision), reading, advice)
        found = model, _encode(model, [_PROBE])[0], files.revision
        _OPENED[key] = _OPENED[place, files.revision, model.reading] = found
    return _OPENED[key]
