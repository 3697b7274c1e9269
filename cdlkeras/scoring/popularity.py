"""What an item scores with anyone for its number of likes."""

from cdlkeras.scoring.term import Column, ItemTerm, Weight

TERM = ItemTerm(
    Column.BIAS,
    {"likes": Weight(0.3), "likes_curve": Weight(firmness=3)},
    lambda items: items.by_likes,
)
