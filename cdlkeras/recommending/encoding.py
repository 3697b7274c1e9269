"""A saved model's encoder, started at its first use."""

import os
import re
import sys
import threading
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from cdlkeras.data.content import Content
from cdlkeras.data.corpus import tfidf
from cdlkeras.data.parts import Part, centred, has_values, raw_matrix, with_appeal
from cdlkeras.errors import CDLError
from cdlkeras.storage.archive import Network, has_encoder, is_of_cdl
from cdlkeras.storage.locks import scratch_folder

CODES = "codes"  # what a model reads whose items are given with their codes, as their vectors
_WORDS = "encoder/words/vars/0"
_IDF = "layers/word_weighting/vars/0"
_COLUMNS = "column_encoder/vars/{}"
_inherited_backend = False


def _note_fork() -> None:
    global _inherited_backend
    context = sys.modules.get("tensorflow.python.eager.context")
    # The other two start threads of their own at their first op.
    others = sys.modules.keys() & {"cdlkeras.backends.jax", "cdlkeras.backends.torch"}
    _inherited_backend = bool(others or (context and context.context_safe()))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def backend_was_inherited() -> bool:
    """Tell whether this process was forked from one that had started Keras's backend."""
    return _inherited_backend


def require_own_backend() -> None:
    """Raise an error where the backend would hang."""
    if _inherited_backend:
        raise CDLError(
            "Keras's backend was started before this process was forked, and would hang here. "
            "Answer from cdlkeras.Recommender.load, and do not use Keras before the fork."
        )


def unit_length(vectors: np.ndarray) -> np.ndarray:
    """Scale each row to length 1, as the encoder's last step does."""
    squares = np.square(vectors).sum(axis=1, keepdims=True)
    return vectors / np.sqrt(np.maximum(squares, np.float32(1e-6)))


class Encoder(Protocol):
    """Gives the codes of items, `[items, K]`. They are new, unless `is_liked` marks them."""

    def __call__(self, content: Content, is_liked: np.ndarray | None = None) -> np.ndarray: ...


def no_encoder(content: Content, is_liked: np.ndarray | None = None) -> np.ndarray:
    """Stand in for the encoder of a recommender that has none."""
    raise CDLError(
        "This recommender was made from factors, so it has no encoder to place new text. Give "
        "from_factors your model's encoder=; or its codes=, and then each new item's as vectors=."
    )


def given_codes(content: Content, is_liked: np.ndarray | None = None) -> np.ndarray:
    """Stand in for an encoder that the caller runs, and whose codes come as the items' vectors."""
    assert content.vectors is not None
    if is_liked is None and not content.vectors.any():  # as for a query, which is no item
        return no_encoder(content)
    return content.vectors.astype(np.float32)


def encoder_of(network: Network, custom_objects: dict[str, Any] | None) -> Encoder:
    """Choose what gives the codes of a saved model."""
    if has_encoder(network.config):
        return SavedEncoder(network, custom_objects)
    return given_codes if network.config["config"]["reads"] == CODES else no_encoder


class SavedEncoder:
    """The default encoder is a few products, which NumPy does. Any other is loaded with Keras."""

    def __init__(self, network: Network, custom_objects: dict[str, Any] | None = None) -> None:
        self.network = network
        self._custom_objects = custom_objects
        self._model: Any = None
        self._loading = threading.Lock()

    def __call__(self, content: Content, is_liked: np.ndarray | None = None) -> np.ndarray:
        if self._is_one_product():
            weights = self.network.weights
            codes = unit_length(tfidf(content.bag, weights[_IDF]) @ weights[_WORDS])
            return self._with_columns(codes, content, is_liked)
        return np.asarray(self.keras_model().encoding(content, is_liked))

    def _with_columns(
        self, codes: np.ndarray, content: Content, is_liked: np.ndarray | None
    ) -> np.ndarray:
        """Do what the model's `ColumnEncoder` does, if it has one."""
        weights = self.network.weights
        parts = [Part(*fields) for fields in self.network.config["build_config"].get("parts", ())]
        if not parts:
            return codes
        in_order = (weights[_COLUMNS.format(number)] for number in range(3 + 2 * len(parts)))
        share, appeal, bias, *others = in_order
        tables = others[: len(parts)]
        centres = others[len(parts) :]
        total = np.zeros((len(codes), len(bias)), np.float32)
        has_any = np.zeros(len(codes), bool)
        for part, table, centre in zip(parts, tables, centres, strict=True):
            matrix = raw_matrix(content, part, weights[_IDF])
            has_any |= has_values(matrix)
            total += (matrix if part.is_sparse else centred(matrix, centre)) @ table
        total[has_any] += bias
        if is_liked is not None:
            appeal = appeal * ~is_liked[:, None]
        return share * codes + (1 - share) * with_appeal(total, appeal)

    def _is_one_product(self) -> bool:
        if not is_of_cdl(self.network.config):
            return False
        config = self.network.config["config"]
        encoder = config["encoder"]
        if encoder["registered_name"] != "cdlkeras>SDAEEncoder" or config["weighting"] != "tfidf":
            return False
        has_layers = encoder["config"]["sigmoid"] or encoder["config"]["hidden"]
        return not (has_layers or self.network.config["build_config"].get("own_codes"))

    def keras_model(self) -> Any:
        """Return the network as a Keras model without users or items, which is loaded once."""
        require_own_backend()
        with self._loading:
            if self._model is None:
                self._model = self._load()
        return self._model

    def _load(self) -> Any:
        if "keras" not in sys.modules:  # whose backend would otherwise take a GPU's memory
            os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
            os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        import keras  # brings the backend

        with scratch_folder() as folder:
            path = Path(folder, "network.keras")
            self.network.write(path, None)
            try:
                return keras.saving.load_model(path, self._custom_objects, False, safe_mode=True)
            except (TypeError, ValueError, ImportError) as error:
                raise CDLError(f"Cannot start the model's encoder: {keras_cause(error)}") from error

    def __reduce__(self) -> tuple[Any, ...]:
        return SavedEncoder, (self.network, self._custom_objects)


def keras_cause(error: Exception) -> str:
    """Pick out the reason in one of Keras's long errors about loading."""
    cause = str(error).split("Exception encountered:")[-1].split("Full object config")[0]
    unknown_class = re.search(r"Could not locate (?:class|function) '([^']*)'", cause)
    if unknown_class:
        return (
            f"it needs {unknown_class[1][:100]}, which is your own. Import the module that "
            "registers it with Keras first (--import MODULE), or name it in custom_objects."
        )
    return " ".join(cause.split())[:400]
