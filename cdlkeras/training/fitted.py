"""What a fit has learned, beside the weights that it leaves in the network."""

from typing import NamedTuple

from cdlkeras.data.dataset import Dataset
from cdlkeras.ranking.scoring import Scoring
from cdlkeras.storage.layout import Draws


class Fitted(NamedTuple):
    """The recipe takes one of these, and returns another.

    Attributes:
        data: Every user, item and like.
        scoring: The score's weights and tables. None until the first fit has chosen them.
        draws: The posterior's, or none.
    """

    data: Dataset
    scoring: Scoring | None
    draws: Draws
