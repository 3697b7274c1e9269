"""Arguments that people pass to any Keras model: those that mean nothing here, and the refused."""

from typing import Any

from cdlkeras.errors import CDLError

_OWN_OBJECTIVE = "CDL has its own objective"
_FROM_DATASET = "the likes and their weights come from the Dataset"
_RANKED = "lists are ranked, so use RankingEvaluation, or validation_data"
_REASONS = {
    "y": _FROM_DATASET,
    "sample_weight": f"{_FROM_DATASET}, or from ALSUpdate(weights=...)",
    "class_weight": _FROM_DATASET,
    "shuffle": "the items are always shuffled, by the model's seed",
    "steps": "use max_users",
    "validation_steps": "use RankingEvaluation(max_users=...)",
    "callbacks": "evaluation has no batches to call them on",
    "loss": f"{_OWN_OBJECTIVE}, so compile with an optimizer and no loss",
    "loss_weights": f"{_OWN_OBJECTIVE}, which the lambdas weigh",
    "metrics": _RANKED,
    "weighted_metrics": _RANKED,
}
# Values that ask for what happens anyway. Results are always a dict, and batches suit the memory.
_HARMLESS = {"shuffle": (True,), "return_dict": (True,), "metrics": ([],)}
_ANY_VALUE = ("verbose", "batch_size", "validation_batch_size")


def refuse_unusable(method: str, arguments: dict[str, Any]) -> None:
    """Raise an error for any of Keras's arguments that asks for what CDL cannot do."""
    for name, value in arguments.items():
        if name not in (*_REASONS, *_HARMLESS, *_ANY_VALUE):
            raise TypeError(f"CDL.{method}() got an unexpected keyword argument {name!r}")
        harmless = isinstance(value, bool | list) and value in _HARMLESS.get(name, ())
        if not (value is None or harmless or name in _ANY_VALUE):
            reason = _REASONS.get(name, "the result is always a dict")
            raise CDLError(f"{method} cannot use {name}: {reason}. Leave it out.")
