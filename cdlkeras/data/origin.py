"""How a model's data was read and trained on, so that the next night can do the same."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Origin:
    """Plain values, which are saved as JSON. A model of an older format has the defaults.

    Attributes:
        reading: The options of `from_files` that were given, and the columns that it chose.
        training: What `fit` and the command were told, beyond the model's own config.
        sized_itself: Whether `fit` chose the number of factors. None if that is not known.
        tuned_on: The number of likes from which the settings were chosen.
        first_items: The number of items from which the vocabulary was chosen.
        trained_at: When the last `fit` began.
        results: What self-tuning measured: for each test, its name and each system's metrics.
        encoder: How self-tuning judged the encoder on new items, and what it chose for it.
        retraining: How the last retraining's model compared with the one before it.
    """

    reading: dict[str, Any] = field(default_factory=dict)
    training: dict[str, Any] = field(default_factory=dict)
    sized_itself: bool | None = None
    tuned_on: int = 0
    first_items: int = 0
    trained_at: float | None = None
    results: list[dict[str, Any]] = field(default_factory=list)
    encoder: dict[str, Any] = field(default_factory=dict)
    retraining: dict[str, Any] = field(default_factory=dict)

    @property
    def full_strength(self) -> float:
        """The weight of the weightiest event, which is taken to be a purchase."""
        return float(max([1, *self.reading.get("events", {}).values()]))
