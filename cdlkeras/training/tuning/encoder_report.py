"""How well the encoder placed items that it had not seen, and which columns it went by."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from cdlkeras.data.content import Content
from cdlkeras.data.parts import parts_of
from cdlkeras.evaluation.new_items import NewItems
from cdlkeras.training.ridge import Blocks, ColumnSettings
from cdlkeras.training.tuning.report import Result


@dataclass
class EncoderReport:
    """What a model keeps of that, as `Origin.encoder`.

    Attributes:
        settings: Those of its `ColumnEncoder`, if it has one.
        by_epoch: The NDCG among the held-out items, after each epoch of the trial fit.
        by_block: The NDCG that each column reaches on its own.
        at_random: That of lists in a random order.
    """

    settings: ColumnSettings | None = None
    by_epoch: list[float] = field(default_factory=list)
    by_block: dict[str, float] = field(default_factory=dict)
    at_random: float = 0.0

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> "EncoderReport":
        """Read what `saved` wrote."""
        fields = dict(saved)
        settings = fields.pop("settings", None)
        return cls(ColumnSettings(**settings) if settings else None, **fields)

    def saved(self) -> dict[str, Any]:
        """Return it as plain values."""
        return asdict(self)

    def show(self) -> None:
        """Print which columns mattered, if there are several."""
        if len(self.by_block) < 2 or self.settings is None:
            return
        print(f"  The NDCG of each column on its own, where chance gives {self.at_random:.3f}:")
        for name in sorted(self.by_block, key=lambda name: -self.by_block[name]):
            weight = self.settings.weights.get(name, 1)
            print(f"    {name:16}{self.by_block[name]:.3f}  weight {weight:.2g}")


def beside_likeness(new_items: NewItems, scores: np.ndarray, content: Content) -> Result:
    """Measure our scores, and those of a baseline that offers what is most like a user's likes."""
    blocks = Blocks(content, parts_of(content))
    liked = np.unique(new_items.given.indices)
    likeness = blocks.of(liked).likeness(new_items.given[:, liked], blocks.of(new_items.items))
    rankings = {"cdlkeras": new_items.lists(scores), "similar content": new_items.lists(likeness)}
    return Result.of_new_items(new_items.held_out, rankings)


def ndcg_at_random(new_items: NewItems) -> float:
    """Measure lists in a random order."""
    return new_items.ndcg(np.random.default_rng(0).random(new_items.held_out.shape))
