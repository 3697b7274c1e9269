"""How often `retrain` refuses an honest export, and takes a wrong one, in generated shops."""

import warnings
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.results import publish, publish_setup
from cdlkeras import Dataset
from cdlkeras.jobs.export_check import WrongExport, require_fitting

PAGE = "going-live.md"
_DAY = 86_400
_END = 19_700 * _DAY
_ITEMS = (10, 20, 100, 1000, 10_000)
_CUSTOMERS = (50, 300, 5000)
_ORDERS_EACH = (1.2, 5)
_TIMES = ("seconds", "dates", "no times")


class Shop:
    """Half a year of orders of one to four items, of which a few sell far better than the rest."""

    def __init__(
        self, items: int, customers: int, orders_each: float, times: str, seed: int
    ) -> None:
        self._rng = np.random.default_rng([seed, items, customers])
        self._popularity = 1 / np.arange(2, items + 2)
        self._customers = customers
        self._count = round(customers * orders_each)
        self._times = times
        self._past = self._orders("C", self._count, -180, 0)
        self.model = self._read(self._past)

    def _orders(self, prefix: str, count: int, first_day: int, last_day: int) -> pd.DataFrame:
        rng = self._rng
        orders = pd.DataFrame(
            {
                "user_id": [f"{prefix}{n}" for n in rng.integers(self._customers, size=count)],
                "time": _END + rng.integers(first_day * _DAY, last_day * _DAY, count),
            }
        )
        lines = orders.loc[orders.index.repeat(rng.integers(1, 5, count))]
        odds = self._popularity / self._popularity.sum()
        return lines.assign(item_id=[f"P{n}" for n in rng.choice(len(odds), len(lines), p=odds)])

    def _read(self, lines: pd.DataFrame) -> Dataset:
        if self._times == "dates":
            lines = lines.assign(time=lines.time // _DAY * _DAY)
        if self._times == "no times":
            lines = lines.drop(columns="time")
        items = [f"P{n}" for n in range(len(self._popularity))]
        return Dataset.from_files(lines, {"item_id": items, "title": [f"Lamp {n}" for n in items]})

    def exports(self) -> Iterator[tuple[str, bool, Dataset]]:
        """Yield each export's name, whether it is honest, and its data."""
        past = self._past
        day = self._orders("N", max(self._count // 30, 30), 0, 1)
        month = past[past.time > _END - 30 * _DAY]
        honest = {
            "a busy day of new customers": day,
            "the last 30 days, with that day": pd.concat([month, day]),
            "a second branch, over the same months": self._orders("B", self._count, -180, 0),
        }
        whole = pd.concat([past, day])
        wrong = {
            "the whole log, with hashed customers": _hashed(whole),
            "the last 30 days, with hashed customers": _hashed(pd.concat([month, day])),
            "the whole log, with orders in place of customers": past.assign(
                user_id=[f"O{n}" for n in past.index]
            ),
            "the whole log, with its columns swapped": whole.rename(
                columns={"user_id": "item_id", "item_id": "user_id"}
            ),
        }
        for name, lines in (honest | wrong).items():
            is_swapped = "swapped" in name
            yield (
                name,
                name in honest,
                Dataset.from_files(lines) if is_swapped else self._read(lines),
            )


def _hashed(lines: pd.DataFrame) -> pd.DataFrame:
    return lines.assign(
        user_id=[f"x{n:x}" for n in pd.util.hash_array(lines.user_id.to_numpy(object))]
    )


def _is_taken(old: Dataset, new: Dataset) -> bool:
    try:
        require_fitting(old, new)
    except WrongExport:
        return False
    return True


def run(options: Namespace) -> None:
    errors: dict[str, dict[str, list[bool]]] = defaultdict(lambda: defaultdict(list))
    shops = product(_ITEMS, _CUSTOMERS, _ORDERS_EACH, _TIMES, range(options.seeds))
    with warnings.catch_warnings(action="ignore"):
        for items, customers, orders_each, times, seed in shops:
            shop = Shop(items, customers, orders_each, times, seed)
            for name, is_honest, export in shop.exports():
                row = f"honest, but refused: {name}" if is_honest else f"wrong, but taken: {name}"
                errors[row][times].append(_is_taken(shop.model, export) != is_honest)
    rows = [
        [name, *(f"{sum(by_times[times])} of {len(by_times[times])}" for times in _TIMES)]
        for name, by_times in errors.items()
    ]
    publish(PAGE, "export-check", ["export", *_TIMES], rows)
    publish_setup(PAGE, "export_check", name="export-check-setup")
