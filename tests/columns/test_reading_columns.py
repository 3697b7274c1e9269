"""Which columns are numbers, dates and categories, and what their cells say."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cdlkeras import CDLError, Dataset
from cdlkeras.data.attributes.amounts import number_in
from cdlkeras.data.attributes.cells import as_cell
from cdlkeras.data.attributes.column import Column
from cdlkeras.data.attributes.dates import seconds_in

ITEMS = 60
RNG = np.random.default_rng(0)
LIKE_COUNTS = RNG.integers(1, 30, ITEMS)


def read(options=None, **columns):
    pairs = [(user, item) for item, count in enumerate(LIKE_COUNTS) for user in range(count)]
    likes = pd.DataFrame(pairs, columns=["user_id", "item_id"])
    items = {"item_id": range(ITEMS), "title": [f"lamp x{n}" for n in range(ITEMS)]} | columns
    return Dataset.from_files(likes, pd.DataFrame(items), **options or {})


def kinds(data):
    return {name: column.kind for name, column in data.content.attributes.encoded.items()}


def repeated(*cells):
    return [cells[n % len(cells)] for n in range(ITEMS)]


@pytest.mark.parametrize(
    ("cell", "mark", "unit", "number"),
    [
        ("$1,299.00", ".", "$", 1299),
        ("USD 1,299", ".", "$", 1299),
        ("12,50 €", ".", "€", 12.5),
        ("1.299,00 EUR", ".", "€", 1299),
        ("1.299", ",", "", 1299),
        ("1.299", ".", "", 1.299),
        ("0,125", ".", "", 0.125),
        ("1\u202f299,5", ",", "", 1299.5),
        ("1'299.-", ".", "", 1299),
        ("1,23,456", ".", "", 123456),
        ("-$5", ".", "$", -5),
        ("2.5e3", ".", "", 2500),
        ("120 min", ".", "min", 120),
        ("1 kg", ".", "g", 1000),
        ("$1.2M", ".", "$", 1_200_000),
        ("KSh 2,099", ".", "ksh", 2099),
        ("$10.00 - $24.00", ".", "$", 10),
        ("from 1.200 € / month", ",", "€", 1200),
        ("1 hr 15 min", ".", "min", 75),
        ("PT1H30M", ".", "min", 90),
        ("3:45", ".", "min", 3.75),
        ("Free", ".", "$", 0),
        ("Free to Play", ".", "", 0),
    ],
)
def test_a_number_as_shops_write_it(cell, mark, unit, number):
    assert number_in(cell, mark, unit) == number


@pytest.mark.parametrize("cell", ["", "soon", "1 ml", "B12", "555-0199", "1.2.3", "1e999", "٣"])
def test_what_is_no_number_in_grams(cell):
    assert math.isnan(number_in(cell, ".", "g"))


@given(st.floats(-1e20, 1e20), st.sampled_from(".,"))
@settings(derandomize=True)
def test_a_callers_float_means_the_same_under_either_decimal_mark(number, mark):
    assert number_in(as_cell(number), mark) == number


def test_dates():
    third_of_april = seconds_in("2026-04-03")
    assert seconds_in("Apr 3, 2026") == seconds_in("03/04/2026", day_first=True) == third_of_april
    assert all(math.isnan(seconds_in(cell)) for cell in ("Coming soon", "May", "12", "99/99/2026"))


def test_each_kind_is_found_and_reported():
    data = read(
        price=repeated("$1,299.00", "$5.50", "Free", "$7", "$8", "$9", "ask us"),
        launched=repeated("2020-01-05", "2021-03-04", "", "2019-07-01"),
        brand=repeated("Alder, Inc.", "Birch", "Cedar"),
        rooms=repeated("hall; den", "den; loft", "hall", "loft; hall", "den"),
    )
    found = {"price": "number", "launched": "date", "brand": "category", "rooms": "category"}
    assert kinds(data) == found
    columns = data.content.attributes.columns
    assert sorted(columns["brand"].categories) == ["alder, inc.", "birch", "cedar"]
    assert sorted(columns["rooms"].categories) == ["den", "hall", "loft"]
    assert "numbers = 'price'; dates = 'launched'; categories = 'brand', 'rooms'" in data.report
    assert "8 cell(s) of 'price' hold no number in $" in data.report


def test_ids_codes_and_phone_numbers_are_no_quantities():
    data = read(
        supplier_id=repeated(3, 17, 250),
        ean=RNG.integers(10**12, 10**13, ITEMS),
        hotline=RNG.integers(10**9, 10**10, ITEMS),
        seller_phone=repeated("5550100", "5550199"),
        area=repeated("0049", "0031"),
        position=np.arange(ITEMS),
    )
    assert kinds(data) == {"supplier_id": "category", "area": "category"}


def test_phone_numbers_are_no_words_but_phones_are_products():
    data = read(
        supplier_phone=repeated("+44 20 7946 0123", "(555) 010-0199 ext. 4", ""),
        contact_email=repeated("sales@example.com", "help@example.com"),
        compatible_phone=repeated("Alder 15", "Birch 9 Pro"),
        headphone_weight=repeated("250 g", "31 g"),
    )
    assert kinds(data) == {"compatible_phone": "category", "headphone_weight": "number"}
    assert "not used: 'supplier_phone', 'contact_email'" in data.report


def test_what_follows_from_the_likes_is_left_out_unless_it_is_asked_for():
    columns = {"n": 3 * LIKE_COUNTS + RNG.integers(9, size=ITEMS), "units_sold": repeated(4, 1, 7)}
    data = read(**columns, sales_price=repeated(4, 1, 7))
    assert kinds(data) == {"sales_price": "number"}
    assert data.report.count("is left out of learning, since it follows from the likes") == 2
    assert kinds(read({"number_columns": ["n"]}, **columns)) == {"n": "number"}


def test_numbers_that_stand_for_brands_or_places_are_no_quantities():
    data = read(
        brand=repeated(3, 17, 250), plz=repeated(10115, 80331), num_colors=repeated(1, 2, 5)
    )
    assert kinds(data) == {"brand": "category", "plz": "category", "num_colors": "number"}


def test_many_gaps_cost_only_their_own_cells_and_sizes_stay_categories():
    data = read(
        preis=[f"{n},50 €" if n % 3 else "auf Anfrage" for n in range(ITEMS)],
        released=repeated("TBA", "Mar 4, 2020", "2021-05-06"),
        first_seen=[20200101 + n % 28 for n in range(ITEMS)],
        fit=repeated("38", "40", "42", "M", "L"),
    )
    found = {"preis": "number", "released": "date", "first_seen": "number", "fit": "category"}
    assert kinds(data) == found
    assert "20 cell(s) of 'released' hold no date" in data.report


@pytest.mark.parametrize("options", [{}, {"number_columns": "since"}])
def test_a_date_with_dots_is_no_number(options):
    assert kinds(read(options, since=repeated("13.01.2021", "02.11.2019"))) == {"since": "date"}


def test_a_category_that_tells_of_sales_is_left_out_of_the_text_too():
    columns = {"sales_tier": repeated("slow", "brisk"), "rating": repeated("PG", "R")}
    data = read(**columns)
    assert kinds(data) == {"rating": "category"}
    assert "brisk" not in data.vocabulary
    assert "(--category-columns overrides)" in data.report
    assert "sales_tier" in kinds(read({"category_columns": "sales_tier"}, **columns))


def test_options_override():
    columns = {"size": repeated(38, 40, 42), "grams": repeated(1.5, 2), "brand": repeated("A", "B")}
    asked = read({"category_columns": ["size"]}, **columns)
    assert kinds(asked) == {"size": "category", "grams": "number"}
    assert kinds(read({"number_columns": "none"}, **columns)) == {"brand": "category"}
    with pytest.raises(CDLError, match="'brand' holds no numbers or dates"):
        read({"number_columns": ["brand"]}, **columns)
    with pytest.raises(CDLError, match="cannot be a number and a category"):
        read({"number_columns": ["size"], "category_columns": ["size"]}, **columns)


def test_bins_follow_the_order_and_end_at_the_training_range():
    column = Column("number").fitted([str(n) for n in range(100)])
    block = column.block(["-5", "0", "10", "50", "99", "1e9", "", "soon"]).toarray()
    np.testing.assert_allclose(np.linalg.norm(block, axis=1), [1] * 6 + [0] * 2, atol=1e-6)
    np.testing.assert_array_equal(block[[0, 5]], block[[1, 4]])
    assert block[1] @ block[2] > block[1] @ block[3] > block[1] @ block[4]


def test_missing_vectors_are_kept_and_reported():
    vectors = pd.DataFrame({"item_id": range(ITEMS), "a": 1.0, "b": 2.0}).drop(7)
    vectors.loc[9, "a"] = np.nan
    data = read({"vectors": vectors})
    assert "1 item(s) have no vector ('7')" in data.report
    assert "1 item(s) have a gap in their vector ('9')" in data.report
    np.testing.assert_array_equal(data.content.vectors[7:10], [[0, 0], [1, 2], [np.nan, 2]])


def numbers_of(data, name):
    attributes = data.content.attributes
    return attributes.encoded[name].numbers(attributes.cells[name])


SPELLINGS = {
    "plain": lambda n: f"{n}",
    "dollars": lambda n: f"${n:,}.00",
    "points for thousands": lambda n: f"{n:,} €".replace(",", "."),
    "shillings": lambda n: f"KSh {n:,}",
    "naira": lambda n: f"₦{n:,}",
    "kronor": lambda n: f"{n:,} kr".replace(",", " "),
    "ranges": lambda n: f"£{n:,} - £{2 * n:,}",
    "thousands": lambda n: f"${n / 1000}k" if n > 1000 else f"${n}",
    "rent": lambda n: f"AED {n:,} / month",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("seed", range(3))
def test_prices_come_back_in_any_spelling(spelling, seed):
    prices = (np.random.default_rng(seed).lognormal(7, 0.6, ITEMS) // 10 * 10).astype(int).tolist()
    data = read(price=[SPELLINGS[spelling](price) for price in prices])
    np.testing.assert_allclose(numbers_of(data, "price"), prices)


@pytest.mark.parametrize("spelling", ["${:,}", "{:,} €"])
def test_a_few_dear_items_among_cheap_ones_stay_dear(spelling):
    prices = repeated(5, 12, 25, 8, 3, 9, 14, 7, 1299, 2499)
    cells = [spelling.format(price) for price in prices]
    cells = [cell.replace(",", ".") if "€" in cell else cell for cell in cells]
    assert numbers_of(read(price=cells), "price").tolist() == prices


def test_amounts_for_different_periods_are_warned_of():
    with pytest.warns(UserWarning, match="'salary' end in different words"):
        read(salary=repeated("$64,580 per year", "$26 per hour", "$51,000 per year"))


@pytest.mark.parametrize(
    "cells",
    [
        ("76 Market St", "489 Marine Drive", "12 Junction Road"),
        ("32A", "34B", "36C", "1st", "2nd"),
        ("0-3 months", "3-6 months", "6-9 months"),
        ("Poe, Ann", "Poe, Bo", "Lee, Ann", "Lee, Bo", "Kay, Ann", "Kay, Bo", "Oak, Inc."),
    ],
)
def test_ordinary_cells_get_no_warning_and_are_not_split(cells):
    data = read(info=repeated(*cells))
    column = data.content.attributes.columns["info"]
    assert column.separators == "|"


def test_three_decimals_are_not_taken_for_thousands():
    weights = np.linspace(0.8, 3, ITEMS).round(3)
    data = read(weight=[f"{weight:.3f}" for weight in weights])
    np.testing.assert_allclose(numbers_of(data, "weight"), weights)


LISTS = {
    "pipes": "|".join,
    "commas": ", ".join,
    "semicolons": ";".join,
    "bullets": " • ".join,
    "lines": "\n".join,
    "PostgreSQL": lambda values: "{" + ",".join(f'"{value}"' for value in values) + "}",
    "Python": repr,
    "NumPy": lambda values: str(np.array(values)),
    "R": lambda values: "c(" + ", ".join(f'"{value}"' for value in values) + ")",
}


@pytest.mark.parametrize("spelling", LISTS)
def test_lists_come_back_in_any_spelling(spelling):
    rng = np.random.default_rng(1)
    genres = ["Drama", "Film Noir", "Horror", "Western"]
    lists = [rng.choice(genres, rng.integers(1, 4), replace=False).tolist() for _ in range(ITEMS)]
    content = read(genres=[LISTS[spelling](values) for values in lists]).content
    column = content.attributes.columns["genres"]
    assert [[*column.values(cell).values()] for cell in content.attributes.cells["genres"]] == lists
    assert [*column.values(LISTS[spelling](genres[:2])).values()] == genres[:2]  # a later cell
    assert ["horror" in labels for labels in content.labels] == ["Horror" in one for one in lists]


@pytest.mark.parametrize(
    ("cells", "look"),
    [
        (("$12.50", "€14.00", "£9.99", "¥1200"), "amounts"),
        (("2 days 3 hours", "1 week 2 days", "3 days 1 hour"), "durations"),
        (("3 March", "14 Sep", "1 Jan", "9 Aug"), "dates"),
    ],
)
def test_what_looks_like_a_quantity_is_not_learned_as_words_in_silence(cells, look):
    with pytest.warns(UserWarning, match=f"'info' looks like {look}.*--category-columns"):
        read(info=repeated(*cells))
    assert kinds(read({"category_columns": ["info"]}, info=repeated(*cells)))["info"] == "category"


def test_a_column_of_an_older_model_reads_new_cells_as_it_read_its_own():
    assert math.isnan(Column("number", unit="g").number("1 kg"))
    assert math.isnan(Column("number", unit="$").number("$10 - $20"))
    assert math.isnan(Column("date").number("44464"))
    assert [*Column("category", separators="|,").values("{a,b}")] == ["{a", "b}"]


def test_inspect_shows_each_column_as_written_and_as_read(run, write):
    rents = ["850", "1.200", "990", "2.100", "ask us", "1.050"]
    tags = ["{lift,gym}", "{lift,pool}"]
    rows = [f'f{n},Flat {n},{rent},"{tags[n % 2]}"' for n, rent in enumerate(rents)]
    items = write("items.csv", "\n".join(["item_id,title,rent,tags", *rows]))
    likes = write("likes.csv", "user_id,item_id\n" + "".join(f"u{n % 2},f{n}\n" for n in range(6)))
    shown = run("inspect", "--interactions", likes, "--items", items)
    assert "'2.100' is 2100; from 850 to 2100" in shown
    assert "1 could not be read ('ask us')" in shown
    assert "'{lift,gym}' is 'lift' + 'gym'" in shown
    assert "most often 'lift' (6)" in shown
