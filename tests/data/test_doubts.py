"""A reading that does not look like users and items is doubted, and each advice works."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest

from cdlkeras import Dataset
from tests.data.advice import offered_options

RNG = np.random.default_rng(0)
ROWS = 600
USERS = [f"c{n}" for n in RNG.integers(150, size=ROWS)]
ITEMS = RNG.integers(1, 41, ROWS)
CATALOGUE = {"id": range(1, 41), "title": [f"lamp number{n}" for n in range(40)]}
DOUBTFUL = {
    "gives only 2 user": ({"user_id": ITEMS % 2, "item_id": ITEMS[::-1], "holder": USERS}, None),
    "far more rows than any other": (
        {"user_id": ["till"] * 200 + USERS[200:], "item_id": ITEMS},
        None,
    ),
    "'item_id' is passed over": (
        {"user_id": USERS, "item_id": [f"x{n % 77}" for n in range(ROWS)], "seller": ITEMS},
        CATALOGUE,
    ),
    "only because its small numbers": ({"user_id": USERS, "shelf": ITEMS}, CATALOGUE),
    "as the user, so that is read from 'tenant_id'": ({"tenant_id": USERS, "item_id": ITEMS}, None),
    "as the user, so that is read from 'Kunde'": ({"Kunde": USERS, "item_id": ITEMS}, None),
    "as the item, so that is read from 'wine_id'": (
        {"user_id": USERS, "wine_id": ITEMS, "price": ITEMS / 4},
        None,
    ),
    "has a date in only": (
        {"user_id": USERS, "item_id": ITEMS, "left_on": ["2024-03-05", "", "", ""] * (ROWS // 4)},
        None,
    ),
}


def read(*sources, **options):
    with warnings.catch_warnings(action="ignore"):
        return Dataset.from_files(*sources, **options)


def write_tables(folder, **tables):
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)
    return folder


@pytest.mark.parametrize("doubt", DOUBTFUL)
def test_a_doubt_is_raised_and_its_flags_settle_it(doubt):
    likes, items = DOUBTFUL[doubt]
    (warning,) = re.findall(f"WARNING: .*{doubt}.*", read(likes, items).report)
    offers = offered_options(warning)
    assert offers
    for options in offers:
        fits_the_table = options != {"item_column": "item_id"}
        assert doubt not in read(likes, items if fits_the_table else None, **options).report


def test_an_ordinary_table_raises_none():
    likes = {"user_id": USERS, "item_id": ITEMS, "weekday": RNG.integers(1, 8, ROWS)}
    assert "WARNING" not in read(likes, CATALOGUE).report


def test_a_crowd_called_na_is_left_out_and_one_person_is_not():
    crowd = read({"user_id": ["NA"] * 200 + USERS[200:], "item_id": ITEMS})
    assert "left out 200 row(s) whose user is 'NA'" in crowd.report
    assert "NA" in read({"user_id": ["NA"] * 4 + USERS[4:], "item_id": ITEMS}).user_ids


def test_two_crowds_do_not_hide_each_other():
    likes = {"user_id": ["WALKIN", "ONLINE"] * 150 + USERS[300:], "item_id": ITEMS}
    assert "--not-users 'WALKIN' 'ONLINE'" in read(likes).report
    assert "WARNING" not in read(likes, not_users=["WALKIN", "ONLINE"]).report


def test_a_length_of_time_with_a_long_tail_is_the_count_unless_it_is_the_items_own():
    seconds = np.round(RNG.lognormal(4, 2, ROWS))
    likes = {"user_id": USERS, "item_id": ITEMS}
    assert "count = 'watch_seconds'" in read(likes | {"watch_seconds": seconds}).report
    assert "count =" not in read(likes | {"duration_ms": seconds[ITEMS]}).report


def test_of_several_times_on_one_day_the_first_is_the_act():
    ordered = pd.to_datetime(1_700_000_000 + 86_400 * np.arange(ROWS) - 60_000, unit="s")
    times = {"charged_at": ordered + pd.Timedelta("1h"), "ordered_at": ordered}
    assert "time = 'ordered_at'" in read({"user_id": USERS, "item_id": ITEMS} | times).report


def test_a_number_that_belongs_to_the_order_is_not_offered_as_a_rating():
    orders = np.arange(ROWS) // 3
    likes = {"user_id": orders % 70, "item_id": ITEMS, "order_id": orders, "x": orders // 3 % 6}
    assert "WARNING" not in read(likes).report


@pytest.mark.parametrize(
    "options",
    [
        {"status_column": "shelf"},
        {"not_users": "x"},
        {"time_format": "%Y"},
        {"min_rating": 4},
        {"unrated": "like"},
    ],
)
def test_a_flag_that_changes_nothing_says_so(options):
    likes = {"user_id": USERS, "item_id": ITEMS, "shelf": ["top", "low"] * (ROWS // 2)}
    assert "changes nothing" in read(likes, **options).report


def test_merchants_are_not_the_items_even_when_those_cannot_be_read(tmp_path):
    sales = {"user_id": USERS, "item_id": ITEMS, "merchant_id": ITEMS % 9 + 1}
    write_tables(tmp_path, sales=sales, merchants=CATALOGUE)
    (tmp_path / "items.csv").write_text('id,name\n1,"never closed\n2,b\n')
    data = read(tmp_path)
    assert (len(data.item_ids), len(data.vocabulary)) == (40, 0)
    assert re.search(r"WARNING: a table beside it is passed over: .*items.csv, line 2", data.report)


@pytest.mark.parametrize(
    ("name", "column", "is_read", "is_doubted"),
    [
        ("catalogue", "product_id", True, False),
        ("customers", "product_id", False, False),
        ("stores", "product_id", False, True),
        ("wines", "item_id", True, True),
    ],
)
def test_small_numbers_alone_make_no_item_table(name, column, is_read, is_doubted, tmp_path):
    data = read(write_tables(tmp_path, sales={"buyer": USERS, column: ITEMS}, **{name: CATALOGUE}))
    assert (len(data.vocabulary) > 0, "WARNING" in data.report) == (is_read, is_doubted)
    assert "WARNING" not in read(tmp_path / "sales.csv", tmp_path / f"{name}.csv").report


@pytest.mark.parametrize(
    ("column", "key", "options"),
    [
        ("dish", "dish", {"item_column": "dish"}),
        ("dish_id", "id", {"item_column": "dish_id"}),
        ("dish_code", "dish_code", {}),
    ],
)
def test_the_chosen_items_table_is_found_whatever_they_are_called(column, key, options, tmp_path):
    write_tables(
        tmp_path,
        orders={"user_id": USERS, column: ITEMS},
        dishes={key: CATALOGUE["id"], "title": CATALOGUE["title"]},
        couriers={"id": range(1, 41), "name": ["a courier"] * 40},
    )
    assert list(read(tmp_path, **options).content.titles) == CATALOGUE["title"]


def test_a_column_of_the_same_name_with_other_values_makes_no_item_table(tmp_path):
    write_tables(
        tmp_path,
        orders={"user_id": USERS, "label": [f"lamp {n}" for n in ITEMS]},
        branches={"label": ["north", "south"], "description": ["by the river", "on the hill"]},
    )
    assert "branches.csv: id" not in read(tmp_path, item_column="label").report


def test_an_address_beats_a_name_whatever_its_column_is_called():
    names = [f"Buyer {user[:2]}" for user in USERS]
    addresses = [f"{user}@example.com" for user in USERS]
    data = read({"customer": names, "contact": addresses, "sku": ITEMS})
    assert set(data.user_ids) == set(addresses)


def test_two_joins_that_tie_are_both_named(tmp_path):
    for kind in ("loan", "hold"):
        parents = {f"{kind}_id": range(ROWS), "user_id": USERS}
        lines = {f"{kind}_id": np.arange(ROWS) // 2, "item_id": ITEMS}
        write_tables(tmp_path, **{f"{kind}s": parents, f"{kind}_lines": lines})
    assert re.search("WARNING: the interactions could as well be .*loan", read(tmp_path).report)


def test_a_page_without_the_list_adds_nothing_and_says_so(tmp_path):
    pages = [[{"user_id": "a", "item_id": "x"}], [], [{"user_id": "b", "item_id": "y"}]]
    for number, rows in enumerate(pages):
        (tmp_path / f"page-{number}.json").write_text(json.dumps({"orders": rows}))
    data = read(tmp_path)
    assert data.likes.nnz == 2
    assert "page-1.json has no rows under 'orders'" in data.report


def test_one_bad_time_costs_one_cell():
    times = ["soon", *(f"2024-03-{1 + n % 28:02}" for n in range(9))]
    data = read({"user_id": list("abcdefghij"), "item_id": ["x"] * 10, "time": times})
    assert np.isnan(data.times).tolist() == [True] + [False] * 9
    assert "WARNING: 1 cell(s) of 'time' hold no time" in data.report


@pytest.mark.parametrize("separator", [" ", "\t", ","])
@pytest.mark.parametrize("name", ["train.txt", "train.dat"])
@pytest.mark.parametrize("lengths", [(1, 9), (6, 7)])
def test_lines_of_a_user_and_their_items(separator, name, lengths, write):
    rng = np.random.default_rng(0)
    lists = {f"{100 + n}": rng.choice(50, rng.integers(*lengths), False) for n in range(60)}
    lines = [separator.join([user, *map(str, items)]) for user, items in lists.items()]
    data = read(write(name, "\n".join(lines)))
    liked = {
        user: set(map(int, data.item_ids.take(data.likes[[row]].indices)))
        for row, user in enumerate(data.user_ids)
    }
    assert liked == {user: set(items) for user, items in lists.items()}


@pytest.mark.parametrize(
    "layout", ["{}\t{}|,", "{}\t{}| ", '{},"{}"|,', "{}: {}|, ", "words", "json"]
)
def test_other_layouts_of_a_user_and_their_items(layout, write):
    rng = np.random.default_rng(0)
    names = (
        [a + b for a in "abcde" for b in "fghij"]
        if layout == "words"
        else list(map(str, range(25)))
    )
    lists = {f"u{n}": rng.choice(names, rng.integers(1, 9), False).tolist() for n in range(60)}
    if layout == "json":
        path = write("likes.json", json.dumps(lists))
    else:
        line, _, mark = ("{} {}| " if layout == "words" else layout).partition("|")
        lines = [line.format(user, mark.join(items)) for user, items in lists.items()]
        path = write("likes.txt", "\n".join(lines))
    data = read(path)
    assert (len(data.item_ids), data.likes.nnz) == (25, sum(map(len, lists.values())))
