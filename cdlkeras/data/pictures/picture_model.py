"""Pictures as vectors, from a pre-trained vision model."""

import hashlib
import importlib.util
import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cdlkeras.data.pictures.files import (
    USUAL_SHAPE,
    BadPicture,
    Problems,
    checked_file,
    read_pictures,
)
from cdlkeras.data.text.embedding_cache import EmbeddingCache, unit
from cdlkeras.data.text.model_files import ModelFiles
from cdlkeras.errors import CDLError
from cdlkeras.system import PathLike, progress

PLACE_VARIABLE = "CDLKERAS_PICTURE_MODEL"

_PICTURES_AT_ONCE = 16


@dataclass(frozen=True)
class PictureModel:
    """Which model made some vectors. Nothing is loaded until there is a picture to embed.

    Attributes:
        name: On the Hugging Face hub, or a folder.
        probe: Its vector for one fixed pattern, which tells it from others wherever it lies.
        revision: The hub's commit.
    """

    name: str
    probe: Sequence[float]
    revision: str | None = None

    @classmethod
    def named(cls, name: PathLike) -> "PictureModel":
        """Load a model, whose `name` may end in "@revision"."""
        folder = Path(name).expanduser()
        revision = ""
        if folder.is_dir():
            name = str(folder.resolve())
        else:
            name, _, revision = os.fspath(name).partition("@")
        network = _opened(name, revision or None)
        return cls(name, network.probe.tolist(), network.revision)

    def embed(self, paths: Sequence[str]) -> np.ndarray:
        """Make `[pictures, dimensions]` of unit length. A missing or bad picture gives zeros."""
        problems = Problems()
        digest_of = {path: problems.attempt(_digest, path) for path in dict.fromkeys(paths)}
        path_of = {digest: path for path, digest in digest_of.items() if digest}
        by_digest = self._vectors_of(path_of, problems) if path_of else {}
        problems.warn()

        vectors = np.zeros((len(paths), len(self.probe)), np.float32)
        for row, path in enumerate(paths):
            vectors[row] = by_digest.get(digest_of[path], 0)
        return vectors

    def _vectors_of(self, path_of: dict[str, str], problems: Problems) -> dict[str, np.ndarray]:
        """Embed files by the digests of their bytes, under which the cache keeps them."""
        with closing(EmbeddingCache(self.probe, None, wanted=True)) as known:
            vectors = known.get(path_of)
            missing = [digest for digest in path_of if digest not in vectors]
            with progress("Embedding", len(missing), " pictures") as bar:
                for start in range(0, len(missing), _PICTURES_AT_ONCE):
                    digests = missing[start : start + _PICTURES_AT_ONCE]
                    new_vectors = self._embedded({key: path_of[key] for key in digests}, problems)
                    known.put(new_vectors)
                    vectors |= new_vectors
                    bar.update(len(digests))
        return vectors

    def _embedded(self, path_of: dict[str, str], problems: Problems) -> dict[str, np.ndarray]:
        network = self._network()
        pictures = read_pictures(path_of.values(), network.shape, problems)
        pairs = zip(path_of, pictures, strict=True)
        good = {digest: picture for digest, picture in pairs if picture is not None}
        if not good:
            return {}
        return dict(zip(good, network.vectors(np.stack(list(good.values()))), strict=True))

    def _network(self) -> "_Network":
        """Load the model, and check that it is the one that made the `probe`."""
        place = os.environ.get(PLACE_VARIABLE) or self.name
        network = _opened(place, self.revision if place == self.name else None)
        if len(network.probe) != len(self.probe) or network.probe @ self.probe < 0.999:
            raise CDLError(
                f"This model was trained with the picture model {self.name}, and {place} gives "
                f"other vectors. Name a folder that holds the same one in {PLACE_VARIABLE}."
            )
        return network


def _digest(path: str) -> str:
    try:
        with open(checked_file(path), "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        raise BadPicture("cannot be read") from None


class _Network:
    """A vision model of the transformers library, and how it wants its pixels."""

    def __init__(self, files: ModelFiles) -> None:
        # transformers 4 also imports its TensorFlow half, which fails beside Keras 3 alone.
        os.environ.setdefault("USE_TF", "0")
        import transformers

        pixels = files.settings("preprocessor_config.json")
        if not pixels:
            raise OSError("found no preprocessor_config.json")
        self.revision = files.revision
        self.shape = _shape_in(pixels)
        self._mean = np.array(pixels.get("image_mean", 0), np.float32)
        self._std = np.array(pixels.get("image_std", 1), np.float32)
        transformers.logging.disable_progress_bar()
        transformers.logging.set_verbosity_error()
        # Other files of weights are pickles, which can run code.
        self._model = transformers.AutoModel.from_pretrained(
            files.place, revision=files.revision, trust_remote_code=False, use_safetensors=True
        ).float()

    @cached_property
    def probe(self) -> np.ndarray:
        rows, columns, channels = np.indices(self.shape)
        pattern = (rows * (channels + 1) + columns * columns // 64) % 256
        return self.vectors(pattern[None])[0]

    def vectors(self, pictures: np.ndarray) -> np.ndarray:
        """Embed `[pictures, height, width, 3]`, from 0 to 255."""
        import torch

        standard = (pictures.astype(np.float32) / 255 - self._mean) / self._std
        pixels = torch.from_numpy(standard.transpose(0, 3, 1, 2).copy())
        # A model of pictures and text together, such as CLIP, has a half for the pictures.
        network = getattr(self._model, "vision_model", self._model)
        with torch.inference_mode():
            hidden = network(pixel_values=pixels).last_hidden_state.numpy()
        # Not the model's own pooler, which is random where a classifier's file leaves it out.
        is_a_map = hidden.ndim == 4  # [pictures, channels, height, width], and not tokens
        return unit(hidden.mean(axis=(2, 3)) if is_a_map else hidden.mean(axis=1))


def _shape_in(settings: dict[str, Any]) -> tuple[int, int, int]:
    """Find the size that a model was trained on. A whole picture is scaled to it, uncropped."""
    size = settings.get("crop_size") or settings.get("size") or USUAL_SHAPE[0]
    if isinstance(size, int):
        return size, size, 3
    side = size.get("shortest_edge", USUAL_SHAPE[0])
    return size.get("height", side), size.get("width", side), 3


@cache
def _opened(place: str, revision: str | None) -> _Network:
    if not all(map(importlib.util.find_spec, ("torch", "transformers"))):
        raise CDLError(
            'A picture model needs the extra "pictures". In the cdlkeras folder, run: '
            'pip install ".[pictures]"'
        )
    try:
        network = _Network(ModelFiles(place, revision))
        _ = network.probe  # fails for a model that does not read pictures
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise CDLError(
            f"Cannot load the picture model {place}: {cause}. Without a network, copy its folder "
            f"here and name that with --picture-model, picture_model= or {PLACE_VARIABLE}."
        ) from error
    return network
