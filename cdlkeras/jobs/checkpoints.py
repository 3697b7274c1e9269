"""Lets a job resume: a whole model beside the output, replaced in one step."""

import hashlib
import time
from pathlib import Path
from typing import Any

import keras
import numpy as np

from cdlkeras.backends.replicas import Replicas
from cdlkeras.data.dataset import Dataset
from cdlkeras.model import CDL, load
from cdlkeras.storage.locks import scratch_folder
from cdlkeras.system import PathLike

_MAX_SHARE_OF_TIME = 0.1


def key_of(data: Dataset | None, settings: Any) -> str:
    """Hash the data and the settings of a run."""
    digest = hashlib.sha256(ascii(settings).encode())
    if data is None:
        return digest.hexdigest()
    content = data.content
    names = (list(data.user_ids), list(data.item_ids), content.vocabulary, content.titles)
    digest.update(ascii(names).encode())
    digest.update(ascii(content.attributes).encode())
    arrays = []
    for matrix in (data.likes, data.dismissed, content.bag, content.tokens):
        if matrix is not None:
            arrays += [matrix.data, matrix.indices, matrix.indptr]
    for array in (*arrays, *content.features.values(), content.vectors, data.times, data.order):
        if array is not None:
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


class Backup(keras.callbacks.Callback):
    """Saves the model now and then, under a name with a `key_of` the run, for it alone."""

    def __init__(self, out: PathLike, key: str, kind: str = "backup") -> None:
        super().__init__()
        self.path = Path(out).with_suffix(f".{kind}-{key[:8]}.keras")
        self._due = 0.0

    def restore(self, replicas: Replicas, custom_objects: Any = None) -> CDL | None:
        """Load the backed-up model, if there is one. Only the chief's disk is read."""
        if not replicas.workers:
            return load(self.path, custom_objects) if self.path.exists() else None
        data = self.path.read_bytes() if replicas.is_chief and self.path.exists() else b""
        size = int(replicas.from_chief(np.array(len(data), np.int64)))
        if not size:
            return None
        words = np.frombuffer(data.ljust(size + -size % 8, b"\0"), np.int64)
        with scratch_folder() as folder:
            copy = Path(folder, self.path.name)
            copy.write_bytes(replicas.from_chief(words).tobytes()[:size])
            return load(copy, custom_objects)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        start = time.monotonic()
        if start >= self._due:
            self.model.save(self.path)
            self._due = start + (time.monotonic() - start) / _MAX_SHARE_OF_TIME
