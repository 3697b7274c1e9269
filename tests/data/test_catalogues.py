"""Made-up catalogues, each with one trap. Its folder's expected.txt is the right reading."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from cdlkeras import Dataset

CATALOGUES = Path(__file__).parent / "catalogues"
ITEMS = [f"A{number}" for number in range(1, 13)]


def read(case):
    arguments = (CATALOGUES / case / "expected.txt").read_text("utf-8").splitlines()[0].split()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the report has them too
        return Dataset.from_files(*(CATALOGUES / case / name for name in arguments[1::2]))


def column_and_cells(data, name):
    attributes = data.content.attributes
    cells = [attributes.cells[name][row] for row in data.item_ids.rows(ITEMS)]
    return attributes.encoded[name], cells


def categories(data, name):
    column, cells = column_and_cells(data, name)
    return {value for cell in cells for value in column.values(cell).values()}


@pytest.mark.parametrize(
    ("case", "name", "first"),
    [
        ("price-dot-thousands", "price", [720, 1150, 880, 2400]),
        ("price-currency-prefix", "price", [1499, 2499, 1999, 2999]),
        ("price-ranges", "price", [10, 5, 7, 12]),
        ("duration-hours-minutes", "duration", [25, 75, 30, 60]),
    ],
)
def test_amounts(case, name, first):
    data = read(case)
    column, cells = column_and_cells(data, name)
    assert column.numbers(cells[:4]).tolist() == first
    assert "WARNING" not in data.report


@pytest.mark.parametrize(
    ("case", "name", "first"),
    [
        ("date-month-name-short-year", "date_added", ["2021-09-25", "2020-01-03"]),
        ("date-serial", "released", ["2021-09-25", "2020-01-03"]),
        ("date-short-year-century", "first_shown", ["1968-09-25", "1972-01-03"]),
    ],
)
def test_a_date_is_learned_as_the_same_day_that_dates_its_item(case, name, first):
    data = read(case)
    column, cells = column_and_cells(data, name)
    seconds = column.numbers(cells)
    assert seconds[:2].astype("M8[s]").astype("M8[D]").astype(str).tolist() == first
    if f"date = {name!r}" in data.report:
        np.testing.assert_array_equal(data.item_times[data.item_ids.rows(ITEMS)], seconds)


def test_lists():
    tags = {"kitchen", "gift", "cloth", "wood", "home office", "metal"}
    assert categories(read("list-postgres-array"), "tags") == tags
    with_comma = categories(read("category-with-comma"), "category")
    assert len(with_comma) == 3
    assert "Pots, Pans and Trays" in with_comma


@pytest.mark.parametrize(
    ("case", "names"),
    [
        ("outcome-as-words", {"sold", "reviews_count", "rating"}),
        ("outcome-gmv", {"gmv", "number_sold"}),
        ("price-currency-column", {"price"}),
    ],
)
def test_what_is_not_learned_from(case, names):
    content = read(case).content
    assert names <= content.attributes.cells.keys()
    assert not names & {*content.attributes.encoded, *content.columns}


@pytest.mark.parametrize(
    ("case", "said"),
    [
        ("price-currency-column", "WARNING: 'price' is in several currencies, by 'currency'"),
        ("id-by-name-not-values", "id = 'TeaID'"),
        ("list-in-first-column", "6 users, 12 items, 18 likes"),
        ("order-id-longer-name", "order = 'SalesOrderNumber'"),
        ("line-number-warning", "order = 'Order Number'"),
        ("published-flag-as-date", "12 items"),
    ],
)
def test_the_report(case, said):
    report = read(case).report
    assert said in report
    assert report.count("WARNING") == said.count("WARNING")
    assert "'Published' " not in report


def test_titles():
    assert read("title-named-product").content.titles[0] == "Copper kettle"
    variants = read("shopify-variant-rows")
    assert list(variants.content.titles[2:4]) == ["Copper kettle", "Linen apron"]
    assert all("made by hand" in text for text in variants.content.texts)
    assert column_and_cells(variants, "Vendor")[1][1:5] == ["Alder", "Alder", "Birch", "Birch"]
