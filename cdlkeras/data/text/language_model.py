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
_E5 = re.compile(r"(multilingual-)?e5-(small|base|large)(-v2)?")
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
        prompt: What the model itself puts before every text.
        place: Where to find it now, if not under `name`.
    """

    name: str
    probe: Sequence[float]
    revision: str | None = None
    length: int | None = None
    pooling: str | None = None
    query_prefix: str = ""
    passage_prefix: str = ""
    prompt: str = ""
    place: str | None = None

    @classmethod
    def named(
        cls, name: PathLike, query_prefix: str | None = None, passage_prefix: str | None = None
    ) -> "TextModel":
        """Load a model, whose `name` may end in "@revision". It gets the prefixes that it names."""
        folder = Path(name).expanduser()
        wanted_revision = ""
        if folder.is_dir():
            name = str(folder.resolve())
        else:
            name, _, wanted_revision = os.fspath(name).partition("@")
        with _ONE_AT_A_TIME:
            model, probe, revision = _opened(name, wanted_revision or None)
        length, pooling, prompt, _ = model.reading
        prefixes = {} if prompt else {use: text for use, text in model.prompts.items() if text}
        if _E5.fullmatch(Path(name).name):  # whose files do not say so
            prefixes = {"query": "query: ", "passage": "passage: "} | prefixes
        if query_prefix is None:
            query_prefix = prefixes.get("query", "")
        if passage_prefix is None:
            passage_prefix = prefixes.get("document") or prefixes.get("passage", "")
        reading = (length, pooling, query_prefix, passage_prefix, prompt or "")
        return cls(name, probe.tolist(), revision, *reading)

    def saved(self) -> list[Any]:
        """Return the fields that a file keeps: all but `place`."""
        return list(astuple(self)[:-1])

    def for_queries(self) -> "TextModel":
        """Return the same model, set to embed queries."""
        return replace(self, passage_prefix=self.query_prefix)

    def at(self, place: PathLike | None) -> "TextModel":
        """Return the same model, to be found in another place."""
        return self if place is None else replace(self, place=os.fspath(place))

    def embed(self, texts: Sequence[str], cached: bool = False) -> np.ndarray:
        """Make `[texts, dimensions]` of unit length. A blank text gives zeros."""
        prepared = [self._prepared(text) for text in texts]
        vectors = {"": np.zeros(len(self.probe), np.float32)}
        distinct = set(prepared) - {""}
        if distinct:
            vectors |= self._vectors_of(distinct, cached or len(distinct) >= _LEAST_TO_CACHE)
        rows = np.array([vectors[text] for text in prepared], np.float32)
        return rows.reshape(len(prepared), len(self.probe))

    def _prepared(self, text: str) -> str:
        words = without_markup(text)[:_MOST_CHARACTERS].split()
        if not words:
            return ""
        return self.passage_prefix + " ".join(words).encode(errors="replace").decode()

    def _vectors_of(self, texts: set[str], use_cache: bool) -> dict[str, np.ndarray]:
        model = self.loaded()
        with closing(EmbeddingCache(self.probe, model.reading.length, use_cache)) as cache:
            vectors = cache.get(texts)
            # Texts of like length need little padding.
            missing = sorted(texts - vectors.keys(), key=lambda text: (-len(text), text))
            with progress("Embedding", len(missing), " texts") as bar:
                for start in range(0, len(missing), _TEXTS_AT_ONCE):
                    batch = missing[start : start + _TEXTS_AT_ONCE]
                    with _ONE_AT_A_TIME:
                        new_vectors = dict(zip(batch, _encode(model, batch), strict=True))
                    cache.put(new_vectors)
                    vectors |= new_vectors
                    bar.update(len(batch))
        return vectors

    def loaded(self) -> Runtime:
        """Load the model, and check that it is the one that made the `probe`."""
        place = self.place or os.environ.get(PLACE_VARIABLE) or self.name
        revision = self.revision if place == self.name else None
        with _ONE_AT_A_TIME:
            reading = Reading(self.length, self.pooling, self.prompt, len(self.probe))
            model, probe, _ = _opened(place, revision, reading)
        if len(probe) != len(self.probe) or probe @ unit(np.array(self.probe)) < 0.999:
            raise NoTextModel(
                f"This model was trained with the text model {self.name}, and {place} gives other "
                "vectors. Name a folder that holds the same one with --text-model, or train again."
            )
        return model


def _encode(model: Runtime, texts: list[str]) -> np.ndarray:
    """Embed texts. They are scaled here, since half precision leaves lengths only near 1."""
    return unit(model.vectors(texts))


def _opened(
    place: str, revision: str | None = None, reading: Reading | None = None
) -> tuple[Runtime, np.ndarray, str | None]:
    """Load a model, once for each process. Returns it, its probe and its revision."""
    reading = reading or Reading()
    key = (place, revision, reading)
    if key not in _OPENED:
        advice = (
            "Without a network, copy its folder here and name that with --text-model, "
            f"text_model= or {PLACE_VARIABLE}."
        )
        files = ModelFiles(place, revision)
        model = runtime_for(files, reading, advice)
        _OPENED[key] = (model, _encode(model, [_PROBE])[0], files.revision)
        as_saved = model.reading._replace(width=len(_OPENED[key][1]))
        _OPENED[place, files.revision, as_saved] = _OPENED[key]
    return _OPENED[key]
