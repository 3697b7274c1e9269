"""Pictures as vectors, from a pre-trained vision model."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cdlkeras.data.pictures.files import BadPicture, Problems, checked_file
from cdlkeras.data.pictures.networks import PLACE_VARIABLE, Network, opened
from cdlkeras.data.text.embedding_cache import EmbeddingCache
from cdlkeras.errors import CDLError
from cdlkeras.system import PathLike, progress

_PICTURES_AT_ONCE = 16


@dataclass(frozen=True)
class PictureModel:
    """Which model made some vectors. Nothing is loaded until there is a picture to embed.

    Attributes:
        name: On the Hugging Face hub, or a folder.
        probe: Its vector for one fixed pattern, which tells it from others wherever it lies.
        revision: The hub's commit.
        is_pooled: False in a model of format 4, which took the mean of the last layer.
    """

    name: str
    probe: Sequence[float]
    revision: str | None = None
    is_pooled: bool = False

    @classmethod
    def named(cls, name: PathLike) -> "PictureModel":
        """Load a model, whose `name` may end in "@revision"."""
        folder = Path(name).expanduser()
        revision = ""
        if folder.is_dir():
            name = str(folder.resolve())
        else:
            name, _, revision = os.fspath(name).partition("@")
        network = opened(name, revision or None, is_pooled=True)
        return cls(name, network.probe.tolist(), network.revision, is_pooled=True)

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
        pictures = problems.attempt_all(network.pixels_of, path_of.values())
        pairs = zip(path_of, pictures, strict=True)
        good = {digest: picture for digest, picture in pairs if picture is not None}
        if not good:
            return {}
        return dict(zip(good, network.vectors(list(good.values())), strict=True))

    def _network(self) -> Network:
        """Load the model, and check that it is the one that made the `probe`."""
        place = os.environ.get(PLACE_VARIABLE) or self.name
        network = opened(place, self.revision if place == self.name else None, self.is_pooled)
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
