"""An export that does not fit is refused, and one that only grew is not."""

import hashlib

import numpy as np
import pandas as pd
import pytest

from cdlkeras import Dataset
from cdlkeras.jobs.export_check import WrongExport, require_fitting
from cdlkeras.storage.beside import UNFINISHED, RetrainingNote
from cdlkeras.storage.files import locked
from tests.recovery.helpers import retrain


def shop(users, items, seed, user="u{}", item="b{}"):
    rng = np.random.default_rng(seed)
    rows = [(user.format(u), item.format(i)) for u in users for i in rng.choice(items, 8)]
    titles = [(item.format(i), f"lamp number{i}") for i in items]
    return (
        pd.DataFrame(rows, columns=["user_id", "item_id"]),
        pd.DataFrame(titles, columns=["item_id", "title"]),
    )


def hashed(ids):
    return ids.map(lambda text: hashlib.sha1(text.encode()).hexdigest())


LIKES, ITEMS = shop(range(300), range(100), 0)
DAY, _ = shop(range(40), range(100), 1)
MORE_LIKES, MORE_ITEMS = shop(range(300, 3000), range(1000), 2)
WRONG = {
    "swapped": (LIKES.assign(user_id=LIKES.item_id, item_id=LIKES.user_id), None),
    "a day, swapped": (DAY.assign(user_id=DAY.item_id, item_id=DAY.user_id), None),
    "users in capitals": (DAY.assign(user_id=DAY.user_id.str.upper()), ITEMS),
    "items with zeros": shop(range(40), range(100), 1, item="b{:04}"),
    "users with a prefix": (DAY.assign(user_id="shop-" + DAY.user_id), None),
    "users without theirs": (DAY.assign(user_id=DAY.user_id.str[1:]), None),
    "users with an ending": (DAY.assign(user_id=DAY.user_id + "@eu"), None),
    "users hashed": (LIKES.assign(user_id=hashed(LIKES.user_id)), ITEMS),
    "items hashed": (
        DAY.assign(item_id=hashed(DAY.item_id)),
        ITEMS.assign(item_id=hashed(ITEMS.item_id)),
    ),
    "items hashed, no table": (DAY.assign(item_id=hashed(DAY.item_id)), None),
    "another shop": shop(range(50), range(500, 600), 3, "c{}", "p{}"),
}
RIGHT = {
    "the same": (LIKES, ITEMS),
    "a day": (DAY, None),
    "ten times as large": (pd.concat([LIKES, MORE_LIKES]), MORE_ITEMS),
    "only the growth": (MORE_LIKES, MORE_ITEMS),
    "only new users": shop(range(300, 900), range(100), 4),
    "only guests": shop(range(300), range(100), 6, user="guest{}"),
    "only new items": shop(range(300), range(100, 200), 5),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_export_is_refused(name):
    with pytest.raises(WrongExport, match="--force"):
        require_fitting(Dataset.from_files(LIKES, ITEMS), Dataset.from_files(*WRONG[name]))


@pytest.mark.parametrize("name", RIGHT)
def test_growth_raises_nothing(name):
    require_fitting(Dataset.from_files(LIKES, ITEMS), Dataset.from_files(*RIGHT[name]))


def test_a_swap_shows_even_where_both_ids_are_small_numbers():
    likes, items = shop(range(300), range(300), 0, "{}", "{}")
    swapped = likes.assign(user_id=likes.item_id, item_id=likes.user_id)
    with pytest.raises(WrongExport, match="swapped"):
        require_fitting(Dataset.from_files(likes, items), Dataset.from_files(swapped))


def orders_over(days, seed, user="u{}"):
    """Four orders of two lines for each of 300 users, dated by the day."""
    likes, _ = shop(range(300), range(100), seed, user)
    day_of_order = np.random.default_rng(seed).integers(days, size=len(likes) // 2)
    time = 1_700_000_000 + 86_400 * np.repeat(day_of_order, 2)
    return likes.assign(time=time, order_id=[f"o{row // 2}" for row in range(len(likes))])


def test_orders_in_place_of_users_are_refused():
    orders = orders_over(days=365, seed=0)
    swapped = orders.assign(user_id=orders.order_id, order_id=orders.user_id)
    with pytest.raises(WrongExport, match="same likes at the same time"):
        require_fitting(Dataset.from_files(orders, ITEMS), Dataset.from_files(swapped))


@pytest.mark.parametrize("days", [2, 10, 30, 365])
def test_another_branch_that_sold_on_the_same_days_is_not_refused(days):
    branch = Dataset.from_files(orders_over(days, seed=1, user="guest{}"))
    require_fitting(Dataset.from_files(orders_over(days, seed=0), ITEMS), branch)


def test_a_refusal_changes_nothing_and_shows_until_a_retraining_succeeds(
    path, client, run, tmp_path
):
    before = path.read_bytes()
    WRONG["users in capitals"][0].to_csv(tmp_path / "bad.csv", index=False)
    error = run("retrain", path, "--interactions", tmp_path / "bad.csv", status=1)
    assert "spelled otherwise, as 'U0' is 'u0'" in error
    assert path.read_bytes() == before
    assert "cdlkeras_retrain_failed 1.0" in client.get("/metrics").text
    failure = client.get("/model").json()["retraining_failure"]
    assert "refused its files" in failure
    assert "u0" not in failure

    assert "U0" in retrain(path, tmp_path / "bad.csv", force=True).data.user_ids
    assert "cdlkeras_retrain_failed 0.0" in client.get("/metrics").text


def test_a_killed_retraining_shows_and_a_running_one_does_not(path):
    note = RetrainingNote(path)
    with locked(path):
        note.write(UNFINISHED)
        assert note.failure() is None
    assert note.failure() == UNFINISHED


def menu_orders(customers, first_day, days, seed):
    """One order each, from a menu of 20 dishes, so that many orders are alike."""
    rng = np.random.default_rng(seed)
    times = 1_700_000_000 + (first_day + days * rng.random(len(customers))) * 86_400
    rows = [
        (f"C{customer}", f"M{dish}", int(time))
        for customer, time in zip(customers, times, strict=True)
        for dish in rng.choice(20, rng.integers(1, 5), replace=False)
    ]
    return pd.DataFrame(rows, columns=["user_id", "item_id", "time"])


@pytest.mark.parametrize("unit", [1, 86_400])
def test_in_a_small_shop_a_match_is_judged_against_chance(unit):
    past, day = menu_orders(range(4000), 0, 60, 0), menu_orders(range(4000, 4150), 60, 1, 1)
    month = past[past.time > 1_700_000_000 + 30 * 86_400]
    model, honest, wrong = (
        Dataset.from_files(rows.assign(time=rows.time // unit * unit))
        for rows in (past, day, month.assign(user_id=hashed(month.user_id)))
    )
    require_fitting(model, honest)
    with pytest.raises(WrongExport, match="known users"):
        require_fitting(model, wrong)


def test_hashed_customers_show_even_if_the_export_gives_its_times_less_exactly():
    orders = orders_over(days=365, seed=0)
    late = orders[orders.time > orders.time.quantile(0.8)]
    wrong = late.assign(user_id=hashed(late.user_id), time=late.time // 60 * 60 + 60)
    with pytest.raises(WrongExport, match="on the same day"):
        require_fitting(Dataset.from_files(orders, ITEMS), Dataset.from_files(wrong))
