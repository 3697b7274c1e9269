"""Items like those of the user's last few visits, by who likes them and by their text."""

from functools import partial

from cdlkeras.features.feature import Needs, faded_by_visit
from cdlkeras.features.taste import SumOfLikes

GROUP = "latest likes"
FADES = {"latest_factors": 0.3, "latest_codes": 0.5}  # with each later visit


def _feature(name: str, of_codes: bool) -> SumOfLikes:
    like_weights = partial(faded_by_visit, fade=FADES[name])
    return SumOfLikes(name, GROUP, like_weights, of_codes, needs=Needs.ORDER)


FEATURES = (_feature("latest_factors", of_codes=False), _feature("latest_codes", of_codes=True))
