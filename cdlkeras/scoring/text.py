"""u·f_e: how well the content alone suits the user, beside what likes made of the item."""

from cdlkeras.scoring.term import Column, ItemTerm, Weight

TERM = ItemTerm(
    Column.CODE,
    {"code": Weight(0.3), "code_by_likes": Weight(firmness=35), "code_curve": Weight(firmness=35)},
    lambda items: [items.liked, *items.by_likes],
)
