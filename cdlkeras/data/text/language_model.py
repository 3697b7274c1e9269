"""Text as vectors, from a pre-trained sentence model, through sentence-transformers."""

import os
import threading
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from cdlkeras.data.text.embedding_cache import EmbeddingCache
from cdlkeras.data.text.markup import without_markup
from cdlkeras.errors import CDLError, optional_module
from cdlkeras.system import PathLike, progress

PLACE_VARIABLE = "CDLKERAS_TEXT_MODEL"
_PROBE = "A quiet guide to 12 owls, rye bread and night trains."
_TEXTS_AT_ONCE = 256
_MOST_CHARACTERS = 10_000  # more than any such model reads
_LEAST_TO_CACHE = 16  # fewer are live queries, which are quick, and nobody's to keep
_ONE_AT_A_TIME = threading.Lock()  # a fast tokenizer refuses a second thread


@dataclass(frozen=True)
class TextModel:
    """Which model made some vectors. Nothing is loaded until there is text to embed.

    Attributes:
        name: On the Hugging Face hub, or a folder.
        probe: Its vector for one fixed sentence, which tells it from others wherever it lies.
        place: Where to find it now, if not under `name`.
    """

    name: str
    probe: Sequence[float]
    place: str | None = None

    @classmethod
    def named(cls, name: PathLike) -> "TextModel":
        folder = Path(name).expanduser()
        name = str(folder.resolve()) if folder.is_dir() else os.fspath(name)
        with _ONE_AT_A_TIME:
            return cls(name, _opened(name)[1].tolist())

    def at(self, place: PathLike | None) -> "TextModel":
        return self if place is None else replace(self, place=os.fspath(place))

    def embed(self, texts: Sequence[str], cached: bool = False) -> np.ndarray:
        """`[texts, dimensions]`, of unit length. A blank text gives zeros."""
        clean = [" ".join(without_markup(text)[:_MOST_CHARACTERS].split()) for text in texts]
        clean = [text.encode(errors="replace").decode() for text in clean]
        found = {"": np.zeros(len(self.probe), np.float32)}
        if wanted := {*clean} - {""}:
            model = self._checked()
            with closing(
                EmbeddingCache(self.probe, cached or len(wanted) >= _LEAST_TO_CACHE)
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

    def _checked(self) -> Any:
        place = self.place or os.environ.get(PLACE_VARIABLE) or self.name
        with _ONE_AT_A_TIME:
            model, probe = _opened(place)
        if len(probe) != len(self.probe) or probe @ self.probe < 0.999:
            raise CDLError(
                f"This model was trained with the text model {self.name}, and {place} gives other "
                "vectors. Name a folder that holds the same one with --text-model, or train again."
            )
        return model


def _encode(model: Any, texts: list[str]) -> np.ndarray:
    return np.asarray(
        model.encode(texts, normalize_embeddings=True, show_progress_bar=False), np.float32
    )


@cache
def _opened(place: str) -> tuple[Any, np.ndarray]:
    library = optional_module("sentence_transformers", "A text model", "text")
    optional_module("transformers", "A text model", "text").logging.disable_progress_bar()
    # What is already here needs no network, and does not change under a trained model.
    for only_local in (True, False):
        try:
            model = library.SentenceTransformer(
                place, local_files_only=only_local, trust_remote_code=False
            )
            return model, _encode(model, [_PROBE])[0]
        except Exception as error:
            cause = " ".join(str(error).split())[:200]
    raise CDLError(
        f"Cannot load the text model {place} ({cause}). "
        "Without a network, copy its folder here and "
        f"name that with --text-model, text_model= or {PLACE_VARIABLE}."
    )
