"""A saved model's encoder, started at its first use."""

import os
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

import numpy as np

from cdlkeras.data.content import Content
from cdlkeras.data.corpus import tfidf
from cdlkeras.errors import CDLError
from cdlkeras.storage.archive import Network

_WORDS, _IDF = "encoder/words/vars/0", "layers/word_weighting/vars/0"
_inherited_tensorflow = False


def _note_fork() -> None:
    global _inherited_tensorflow
    context = sys.modules.get("tensorflow.python.eager.context")
    _inherited_tensorflow = bool(context and context.context_safe())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def require_own_tensorflow() -> None:
    if _inherited_tensorflow:
        raise CDLError(
            "TensorFlow was started before this process was forked, and would hang here. Answer "
            "from cdlkeras.Recommender.load, and do not use TensorFlow before the fork."
        )


def unit_length(vectors: np.ndarray) -> np.ndarray:
    squares = np.square(vectors).sum(axis=1, keepdims=True)
    return vectors / np.sqrt(np.maximum(squares, np.float32(1e-6)))


class SavedEncoder:
    """The default encoder is one product, which NumPy does. Any other is loaded with Keras."""

    def __init__(self, network: Network, custom_objects: dict[str, Any] | None = None) -> None:
        self._network, self._custom_objects = network, custom_objects
        self._model: Any = None
        self._loading = threading.Lock()

    def __call__(self, content: Content) -> np.ndarray:
        config, weights = self._network.config["config"], self._network.weights
        encoder = config["encoder"]
        plain = (
            encoder["registered_name"] == "cdlkeras>SDAEEncoder" and config["weighting"] == "tfidf"
        )
        if plain and not (encoder["config"]["sigmoid"] or encoder["config"]["hidden"]):
            return unit_length(tfidf(content.bag, weights[_IDF]) @ weights[_WORDS])
        require_own_tensorflow()
        with self._loading:
            self._model = self._model or self._load()
        return np.asarray(self._model.encoding(content))

    def _load(self) -> Any:
        import keras  # brings TensorFlow

        with tempfile.TemporaryDirectory() as folder:
            self._network.write(path := Path(folder, "network.keras"), None)
            try:
                return keras.saving.load_model(path, self._custom_objects, False, safe_mode=True)
            except (TypeError, ValueError, ImportError) as error:
                raise CDLError(f"Cannot start the model's encoder: {keras_cause(error)}") from error

    def __reduce__(self) -> tuple[Any, ...]:
        return SavedEncoder, (self._network, self._custom_objects)


def keras_cause(error: Exception) -> str:
    """The reason in one of Keras's long errors about loading."""
    cause = str(error).split("Exception encountered:")[-1].split("Full object config")[0]
    return " ".join(cause.split())[:400]
