"""Texts' vectors on disk, so that a resumed or daily run embeds only what changed."""

import hashlib
import os
import sqlite3
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

CACHE_VARIABLE = "CDLKERAS_CACHE"
_TABLES = """
CREATE TABLE IF NOT EXISTS models (id INTEGER PRIMARY KEY, probe BLOB);
CREATE TABLE IF NOT EXISTS vectors (
    model INTEGER, digest BLOB, vector BLOB, PRIMARY KEY (model, digest)
);
"""


def cache_path() -> Path:
    general = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser()
    return Path(os.environ.get(CACHE_VARIABLE) or general / "cdlkeras", "embeddings.sqlite")


class EmbeddingCache:
    """Holds digests, not texts. If it cannot be used, it says so and stays empty."""

    def __init__(self, probe: Sequence[float], length: int | None, wanted: bool) -> None:
        """The `probe` is short, and so says nothing of the `length` at which texts are cut."""
        self._length = length
        self._db: sqlite3.Connection | None = None
        if not wanted:
            return
        with self._forgiving():
            cache_path().parent.mkdir(parents=True, exist_ok=True)
            self._db = db = sqlite3.connect(cache_path(), 30)
            db.executescript(_TABLES)
            own = unit(np.array(probe))
            known = (
                (id, np.frombuffer(x, np.float32)) for id, x in db.execute("SELECT * FROM models")
            )
            same = [id for id, other in known if other.shape == own.shape and other @ own > 0.99999]
            with db:
                self._model = (
                    same[0]
                    if same
                    else db.execute(
                        "INSERT INTO models VALUES (NULL, ?)", [own.tobytes()]
                    ).lastrowid
                )

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            self.close()
            advice = f"Delete it, or name another folder in {CACHE_VARIABLE}."
            warnings.warn(f"Cannot use the cache {cache_path()}: {error}. {advice}", stacklevel=2)

    def get(self, texts: Collection[str]) -> dict[str, np.ndarray]:
        found, query = {}, "SELECT vector FROM vectors WHERE model = ? AND digest = ?"
        with self._forgiving():
            for text in texts:
                if self._db and (
                    row := self._db.execute(query, (self._model, self._digest(text))).fetchone()
                ):
                    found[text] = np.frombuffer(row[0], np.float32)
        return found

    def put(self, vectors: dict[str, np.ndarray]) -> None:
        if self._db:
            rows = [
                (self._model, self._digest(text), vector.tobytes())
                for text, vector in vectors.items()
            ]
            with self._forgiving(), self._db:
                self._db.executemany("INSERT OR REPLACE INTO vectors VALUES (?, ?, ?)", rows)

    def _digest(self, text: str) -> bytes:
        return hashlib.sha256(f"{self._length}\0{text}".encode()).digest()[:16]

    def close(self) -> None:
        if self._db:
            self._db.close()
        self._db = None


def unit(vectors: np.ndarray) -> np.ndarray:
    vectors = vectors.astype(np.float32)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), np.float32(1e-12))
