"""Collaborative Deep Learning for Keras 3, on TensorFlow, JAX or PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

import wrapt

from cdlkeras.errors import CDLError
from cdlkeras.version import __version__ as __version__

if TYPE_CHECKING:
    from cdlkeras import callbacks, layers
    from cdlkeras.backtesting.running import backtest
    from cdlkeras.data.dataset import Dataset
    from cdlkeras.jobs.cross_validation import tune
    from cdlkeras.jobs.retraining import retrain
    from cdlkeras.model import CDL, load
    from cdlkeras.recommending.recommender import Recommender

__all__ = [
    "CDL",
    "CDLError",
    "Dataset",
    "Recommender",
    "backtest",
    "callbacks",
    "layers",
    "load",
    "retrain",
    "tune",
]

# Each name is imported at its first use, so that answering never waits for Keras.
_HOMES = {
    "CDL": "model",
    "Dataset": "data.dataset",
    "Recommender": "recommending.recommender",
    "backtest": "backtesting.running",
    "load": "model",
    "retrain": "jobs.retraining",
    "tune": "jobs.cross_validation",
}
_SAVED_CLASSES = (
    *("CDL", "FusedAdam", "MaskingNoise", "TokenDeletion", "VectorScaling", "WordWeighting"),
    *("CNNEncoder", "DenseEncoder", "JoinedEncoder", "RNNEncoder", "SDAEEncoder", "WordTable"),
    "GivenEncoder",
    *("SigmoidDecoder", "SoftmaxDecoder", "VectorDecoder", "Factors", "ReconstructionLoss"),
)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"cdlkeras.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"cdlkeras.{name}")
    raise AttributeError(f"module 'cdlkeras' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _register_stand_ins(keras: Any) -> None:
    """Let `keras.saving.load_model` find our classes, which it then imports by using one.

    Importing them here would fail, since one of them may be what is importing Keras.
    """
    registry = keras.saving.get_custom_objects()

    def from_config(cls: type, config: dict[str, Any]) -> Any:
        for module in ("model", "model_parts.given_encoder"):
            importlib.import_module(f"cdlkeras.{module}")
        return registry[f"cdlkeras>{cls.__name__}"].from_config(config)

    for name in _SAVED_CLASSES:
        stand_in = type(name, (), {"from_config": classmethod(from_config)})
        registry.setdefault(f"cdlkeras>{name}", stand_in)


wrapt.register_post_import_hook(_register_stand_ins, "keras")
