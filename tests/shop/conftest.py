import numpy as np
import pandas as pd
import pytest

import cdlkeras
from tests.support import BRANDS

START = 1_700_000_000
DAY = 86_400


def generated_orders():
    """Customers buy their milk again and again, a sofa once, and a phone with its own case."""
    rng = np.random.default_rng(0)
    rows = []
    for user in range(400):
        milk = f"milk{rng.integers(20)}"
        sofas = rng.permutation(20)
        for number, day in enumerate(np.sort(rng.choice(100, 5, replace=False))):
            model = rng.integers(20)
            lines = [milk, f"sofa{sofas[number]}"]
            if rng.random() < 0.4:
                lines += [f"phone{model}", f"case{model}"]
            when = START + DAY * day + user
            rows += [(f"u{user}", item, f"o{user}-{number}", when) for item in lines]
    orders = pd.DataFrame(rows, columns=["user_id", "item_id", "order_id", "time"])
    kinds = ("milk", "sofa", "phone", "case")
    items = pd.DataFrame(
        [
            (f"{kind}{n}", f"{kind} model{n}", BRANDS[n % 4], 5.5 + n + 30 * place)
            for place, kind in enumerate(kinds)
            for n in range(20)
        ],
        columns=["item_id", "title", "brand", "price"],
    )
    return orders, items


@pytest.fixture(scope="package")
def tables():
    return generated_orders()


@pytest.fixture(scope="package")
def store_path(tables, tmp_path_factory):
    model = cdlkeras.CDL(16)
    model.fit(cdlkeras.Dataset.from_files(*tables), verbose=0)
    path = tmp_path_factory.mktemp("store") / "store.keras"
    model.save(path)
    return path


@pytest.fixture
def store(store_path):
    return cdlkeras.Recommender.load(store_path)
