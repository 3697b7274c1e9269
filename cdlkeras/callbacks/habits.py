"""Checks the arguments of Keras's `fit` as it begins, where Keras would fail an epoch later."""

import inspect
import re
import warnings
from typing import Any

from cdlkeras.callbacks.ranking_evaluation import RankingEvaluation
from cdlkeras.data.dataset import Dataset
from cdlkeras.errors import CDLError

_RANKING_METRIC = re.compile(r"val_(recall|precision|ndcg|hit_rate|mrr|map)@\d+")


def mind_keras_habits() -> None:
    """Refuse a `Dataset` as Keras's validation data, and let callbacks watch a ranking metric."""
    arguments = _arguments_of_fit()
    if isinstance(arguments.get("validation_data"), Dataset):
        raise CDLError(
            "Keras's own fit cannot take a cdlkeras.Dataset as validation_data. Give it the "
            "callback cdlkeras.callbacks.RankingEvaluation(validation), after ALSUpdate."
        )
    logged: list[str] = []
    for callback in getattr(arguments.get("callbacks"), "callbacks", ()):
        if isinstance(callback, RankingEvaluation):
            logged += callback.log_names()
        elif _RANKING_METRIC.fullmatch(str(getattr(callback, "monitor", ""))):
            _let_watch(callback, logged)


def _arguments_of_fit() -> dict[str, Any]:
    """Find those of the `fit` that called us. Keras shows a callback neither them nor its peers."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "fit" and frame.f_globals["__name__"].startswith("keras."):
            return dict(frame.f_locals)
        frame = frame.f_back
    return {}


def _let_watch(callback: Any, logged: list[str]) -> None:
    if getattr(callback, "mode", None) == "auto":
        callback.mode = "max"  # Keras knows the direction of its own metrics only
    if callback.monitor not in logged:
        length = callback.monitor.partition("@")[2]
        warnings.warn(
            f"{type(callback).__name__} watches {callback.monitor}, which no callback before it "
            f"logs. List cdlkeras.callbacks.RankingEvaluation(validation, k={length}) before it.",
            stacklevel=2,
        )
