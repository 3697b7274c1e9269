"""Lets `cdlkeras train` resume: a whole model beside the output, replaced in one step."""

import hashlib
import tempfile
import time
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from cdlkeras.data.dataset import Dataset
from cdlkeras.model import CDL, load
from cdlkeras.training.workers import from_chief, is_chief, is_multi_worker

_MAX_SHARE_OF_TIME = 0.1


class Backup(keras.callbacks.Callback):
    """The file's name holds a digest of the data and settings, so no other run resumes from it."""

    def __init__(self, out: str, data: Dataset, settings: Any) -> None:
        super().__init__()
        content = data.content
        names = (list(data.user_ids), list(data.item_ids), content.vocabulary, content.titles)
        digest = hashlib.sha256(ascii((settings, names)).encode())
        for matrix in (data.likes, data.dismissed, content.bag, content.tokens):
            for part in () if matrix is None else (matrix.data, matrix.indices, matrix.indptr):
                digest.update(np.ascontiguousarray(part).data)
        digest.update(b"" if content.vectors is None else content.vectors.tobytes())
        digest.update(b"" if data.times is None else data.times.tobytes())
        self.path = Path(out).with_suffix(f".backup-{digest.hexdigest()[:8]}.keras")
        self._due = 0.0

    def restore(self, strategy: tf.distribute.Strategy) -> CDL | None:
        """The backed-up model, if there is one. Only the chief's disk is read."""
        if not is_multi_worker(strategy):
            return load(self.path) if self.path.exists() else None
        data = self.path.read_bytes() if is_chief(strategy) and self.path.exists() else b""
        size = int(from_chief(strategy, [np.int64(len(data))])[0])
        if not size:
            return None
        words = np.frombuffer(data.ljust(size + -size % 8, b"\0"), np.int64)
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, self.path.name)
            copy.write_bytes(from_chief(strategy, [words])[0].numpy().tobytes()[:size])
            return load(copy)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        if (start := time.monotonic()) >= self._due:
            self.model.save(self.path)
            self._due = start + (time.monotonic() - start) / _MAX_SHARE_OF_TIME
