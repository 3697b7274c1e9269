"""A generated shop whose customers keep to a brand and a price level, which no title tells."""

import numpy as np
import pandas as pd
import pytest

from cdlkeras import CDL, Dataset

BRANDS = ["Alder", "Birch", "Cedar", "Elm"]


def generated_shop(items=400, users=500):
    rng = np.random.default_rng(0)
    brands = rng.integers(len(BRANDS), size=items)
    prices = rng.uniform(5, 2000, items).round(2)
    table = pd.DataFrame(
        {
            "item_id": [f"p{n}" for n in range(items)],
            "title": [f"{rng.choice(['red', 'blue', 'tall'])} lamp x{n}" for n in range(items)],
            "brand": [BRANDS[brand] for brand in brands],
            "price": [f"${price:,.2f}" for price in prices],
            "shelf": rng.choice(list("abcdef"), items),
        }
    )
    suits = brands == rng.integers(len(BRANDS), size=(users, 1))
    suits &= np.abs(prices - rng.uniform(5, 2000, (users, 1))) < 400
    rows, columns = np.nonzero(suits & (rng.random(suits.shape) < 0.4))
    likes = pd.DataFrame({"user_id": rows, "item_id": table.item_id.to_numpy()[columns]})
    return likes, table


@pytest.fixture(scope="session")
def shop():
    return generated_shop()


@pytest.fixture(scope="session")
def shop_model(shop):
    model = CDL(24)
    model.fit(Dataset.from_files(*shop), verbose=0)
    return model


@pytest.fixture
def shop_path(shop_model, tmp_path):
    shop_model.save(tmp_path / "shop.keras")
    return tmp_path / "shop.keras"
