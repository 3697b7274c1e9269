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
    """Return where the cache lies."""
    general = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser()
    return Path(os.environ.get(CACHE_VARIABLE) or general / "cdlkeras", "embeddings.sqlite")


class EmbeddingCache:
    """Holds digests, not texts. If it cannot be used, it says so and stays empty."""

    def __init__(self, probe: Sequence[float], length: int | None, wanted: bool) -> None:
        """Open the cache of one model, which is known by its `probe` and its texts' `length`."""
        self._length = length
        self._db: sqlite3.Connection | None = None
        if not wanted:
            return
        with self._forgiving():
            cache_path().parent.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(cache_path(), timeout=30)
            self._db.executescript(_TABLES)
            self._model = _model_number(self._db, unit(np.array(probe)))

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            self.close()
            advice = f"Delete it, or name another folder in {CACHE_VARIABLE}."
            warnings.warn(f"Cannot use the cache {cache_path()}: {error}. {advice}", stacklevel=2)

    def get(self, texts: Collection[str]) -> dict[str, np.ndarray]:
        """Look up the vectors of those texts that are in the cache."""
        vectors: dict[str, np.ndarray] = {}
        if not self._db:
            return vectors
        query = "SELECT vector FROM vectors WHERE model = ? AND digest = ?"
        with self._forgiving():
            for text in texts:
                row = self._db.execute(query, (self._model, self._digest(text))).fetchone()
                if row:
                    vectors[text] = np.frombuffer(row[0], np.float32)
        return vectors

    def put(self, vectors: dict[str, np.ndarray]) -> None:
        """Keep these texts' vectors."""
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
        """Close the file. From then on the cache is empty."""
        if self._db:
            self._db.close()
        self._db = None


def _model_number(db: sqlite3.Connection, probe: np.ndarray) -> int | None:
    """Find the model that gives this probe, or add it."""
    for number, stored in db.execute("SELECT * FROM models").fetchall():
        other = np.frombuffer(stored, np.float32)
        if other.shape == probe.shape and other @ probe > 0.99999:
            return int(number)
    with db:
        return db.execute("INSERT INTO models VALUES (NULL, ?)", [probe.tobytes()]).lastrowid


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scale vectors to length 1, as float32."""
    vectors = vectors.astype(np.float32)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), np.float32(1e-12))
