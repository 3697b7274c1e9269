"""Orders as businesses keep them, in other shapes than those in `exports`."""

import json
import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest

from cdlkeras import CDLError, Dataset
from cdlkeras.data.formats import table
from tests.data.test_guesses import pairs_of

pytestmark = pytest.mark.filterwarnings("error")

ITEMS = {"id": [1, 2, 3], "title": ["red hat", "blue cap", "green scarf"]}
EXPECTED = {("a", "1"), ("a", "2"), ("b", "3")}
ORDERS = [
    {"id": 3, "customer": {"id": "a"}, "created_at": "2024-01-02", "line_items": [
        {"id": 71, "product_id": 1, "price": 2}, {"id": 72, "product_id": 2, "price": 3}],
     "discounts": [{"id": 1}]},
    {"id": 2, "customer": {"id": "b"}, "created_at": "2024-01-03", "line_items": [
        {"id": 73, "product_id": 3, "price": 1}], "discounts": []},
    {"id": 1, "customer": {"id": "c"}, "created_at": "2024-01-04", "line_items": [],
     "discounts": []},
]  # fmt: skip


def read(*sources, **options):
    return set(pairs_of(Dataset.from_files(*sources, **options)))


def test_lines_inside_orders_in_any_format(write):
    cells = [{"user": x["customer"]["id"], "items": json.dumps(x["line_items"])} for x in ORDERS]
    deeper = [
        {"user_id": x["customer"]["id"], "orders": [{"lines": x["line_items"]}]} for x in ORDERS
    ]
    for source in (
        write("orders.json", json.dumps({"orders": ORDERS})),
        write("deeper.json", json.dumps(deeper)),
        write("cells.csv", pd.DataFrame(cells).to_csv(index=False)),
        pa.Table.from_pylist(ORDERS),
        pd.DataFrame(ORDERS),
        polars.DataFrame(ORDERS),
        polars.DataFrame(ORDERS).lazy(),
        duckdb.from_arrow(pa.Table.from_pylist(ORDERS)),
    ):
        assert read(source, polars.DataFrame(ITEMS)) == EXPECTED
    assert (
        read(pd.DataFrame(ORDERS))
        == read(pd.DataFrame(ORDERS), item_column="product_id")
        == EXPECTED
    )


def test_values_count_for_more_than_names():
    reviews = {"user_id": list("aab"), "asin": ["x1", "x2", "x3"], "parent_asin": [1, 2, 3]}
    assert read(reviews, ITEMS) == EXPECTED
    foreign = {"id": [3, 2, 1], "id_client": list("aab"), "ref": [1, 2, 3], "price": [2, 3, 1]}
    assert read(foreign, ITEMS) == EXPECTED
    by_code = {"user": list("aab"), "sku": ["A-1", "A-2", "A-3"]}
    assert len(read(by_code, ITEMS | {"item_code": by_code["sku"]})) == 3


def test_close_rivals_are_named_with_the_flag():
    rows = {"product_id": [2, 2, 1, 3] * 5 + [9]}
    rows |= {"user": list("aabb") * 5 + ["a"], "item_id": [1, 2, 3, 3] * 5 + [1]}
    with pytest.warns(UserWarning, match=r"could be in 'product_id'.*--item-column"):
        assert read(rows, ITEMS) == EXPECTED


def test_the_time_is_when_the_user_acted():
    days = np.datetime64("2024-03-01") + np.arange(3)
    others = {
        "account_opened_date": days - 400,
        "packed_at": days + 2,
        "ordered_at": days,
        "updated_at": days,
    }
    data = Dataset.from_files({"user": list("aab"), "item": [1, 2, 3]} | others)
    assert "time = 'ordered_at'" in data.report


def test_an_orders_status_covers_its_lines_and_spares_earlier_orders():
    rows = {
        "order_id": [1, 1, 2, 2, 3, 4],
        "user": list("aaaabb"),
        "item": [1, 2, 1, 3, 3, 1],
        "financial_status": ["paid", "", "refunded", "", "partially_refunded", "paid"],
        "cancelled_at": ["", "", "", "", "", "2024-01-01"],
    }
    assert read(rows) == EXPECTED
    assert len(read(rows, status_column="none")) == 5


@pytest.fixture
def shop(tmp_path):
    tables = {
        "categories": {
            "id": [1, 2, 3],
            "name": ["hats", "caps", "more"],
            "description": list("xyz"),
        },
        "customers": {
            "customer_id": [7, 8, 9],
            "customer_unique_id": list("aab"),
            "name": list("xyz"),
        },
        "orders": {
            "id": [1, 2, 3, 4],
            "customer_id": [7, 8, 9, 9],
            "status": ["paid"] * 3 + ["failed"],
        },
        "order_lines": {"id": [4, 3, 2, 1], "order_id": [1, 2, 3, 4], "product_id": [1, 2, 3, 1]},
        "products": ITEMS | {"category_id": [1, 1, 2]},
    }
    (tmp_path / "csv").mkdir()
    with (
        closing(sqlite3.connect(tmp_path / "shop.db")) as db,
        pd.ExcelWriter(tmp_path / "shop.xlsx") as book,
    ):
        db.executescript("PRAGMA journal_mode = WAL; CREATE TABLE unused (x);")
        for name, columns in tables.items():
            pd.DataFrame(columns).to_sql(name, db, index=False)
            pd.DataFrame(columns).to_excel(book, sheet_name=name, index=False)
            pd.DataFrame(columns).to_csv(tmp_path / "csv" / f"{name}.csv", index=False)
    return tmp_path


@pytest.mark.parametrize("name", ["csv", "shop.xlsx", "shop.db"])
def test_several_tables_are_one_kind_of_source(shop, name):
    before = {file: file.read_bytes() for file in shop.glob("shop*")}
    assert before
    end = ".csv" * (name == "csv")
    for items in (None, shop / name, shop / name / f"products{end}"):
        data = Dataset.from_files(shop / name, items)
        assert (set(pairs_of(data)), data.content.titles) == (EXPECTED, ITEMS["title"])
    assert {file: file.read_bytes() for file in shop.glob("shop*")} == before
    with pytest.raises(CDLError, match="to be joined"):
        Dataset.from_files(shop / name / f"order_lines{end}")
    with pytest.raises(CDLError, match=r"No such file|no table.*orders"):
        Dataset.from_files(shop / name / "absent")


def database(path, **tables):
    with closing(sqlite3.connect(path)) as db:
        for name, columns in tables.items():
            pd.DataFrame(columns).to_sql(name, db, index=False)
    return path


def test_tables_are_known_by_the_ends_of_their_names(tmp_path):
    path = database(
        tmp_path / "app.db",
        shop_order={"id": [1, 2], "user_id": list("ab")},
        shop_orderitem={"id": [1, 2, 3], "order_id": [1, 1, 2], "product_id": [1, 2, 3]},
        shop_product=ITEMS,
        shop_album={"id": [1, 2, 3], "title": ["first songs", "more songs", "last songs"]},
    )
    data = Dataset.from_files(path)
    assert (set(pairs_of(data)), data.content.titles) == (EXPECTED, ITEMS["title"])


def test_two_tables_that_could_be_the_items_are_named(tmp_path):
    likes = {"user": list("aab"), "item": [1, 2, 3]}
    path = database(tmp_path / "two.db", likes=likes, books=ITEMS, films=ITEMS)
    with pytest.warns(UserWarning, match=r"--items.*books.*films"):
        assert read(path) == EXPECTED


def test_an_id_that_lasts_for_one_order_is_not_the_user():
    rows = {"order_id": range(6), "customer_id": list("uvwxyz"), "item": [1, 2, 1, 2, 3, 3]}
    assert read(rows | {"customer_unique_id": list("aaaabb")}) == EXPECTED


def test_a_product_comes_before_its_variants():
    rows = {"user": list("aaabb"), "sku": ["1s", "1m", "2s", "3s", "3m"]}
    with pytest.warns(UserWarning, match="could be in 'sku'"):
        assert read(rows | {"product_id": [1, 1, 2, 3, 3]}) == EXPECTED


def test_a_place_in_an_order_and_an_empty_column_are_not_the_item():
    rows = {"user": list("aab") * 6, "item_id": [1, 2, 1] * 6, "sku": [""] * 18}
    assert read(rows | {"product_id": [1, 2, 3] * 5 + [2, 1, 3]}, ITEMS) == EXPECTED


def test_orders_come_before_a_handful_of_reviews(tmp_path):
    path = database(
        tmp_path / "shop.db",
        orders={"order_id": [1, 2], "account_number": [7, 8], "customer_id": list("ab")},
        lines={"order_id": [1, 1, 2] * 8, "product_id": [1, 2, 3] * 8},
        reviews={"reviewer": list("xy"), "product_id": [1, 2], "rating": [5, 4]},
        stock={"id": range(6), "product_id": [1, 2, 3] * 2, "name": ["old name"] * 6},
        products=ITEMS,
    )
    data = Dataset.from_files(path)
    assert (set(pairs_of(data)), data.content.titles) == (EXPECTED, ITEMS["title"])


def test_numbered_sheets_with_the_same_columns_are_one_table(tmp_path):
    sheets = [{"user": list("aa"), "item": [1, 2]}, ITEMS, {"user": ["b"], "item": [3]}]
    path = tmp_path / "years.xlsx"
    with pd.ExcelWriter(path) as book:
        for number, columns in enumerate(sheets, 1):
            pd.DataFrame(columns).to_excel(book, sheet_name=f"Sheet{number}", index=False)
    data = Dataset.from_files(path)
    assert (set(pairs_of(data)), data.content.titles) == (EXPECTED, ITEMS["title"])
    assert read(path / "Sheet3") == {("b", "3")}
    assert read(tmp_path) == EXPECTED


@pytest.mark.parametrize("keyed", [False, True])
def test_a_json_dump_holds_several_tables(keyed, write):
    products = pd.DataFrame(ITEMS).to_dict("records")
    dump = {"users": [{"id": x, "name": x} for x in "abc"], "products": products, "orders": ORDERS}
    if keyed:
        dump = {
            name: {x["id"]: {k: v for k, v in x.items() if k != "id"} for x in rows}
            for name, rows in dump.items()
        }
    path = write("db.json", json.dumps(dump | {"version": 2}, indent=1))
    alone = write("products.json", json.dumps(dump["products"]))
    for sources in ([path], [f"{path}/orders", f"{path}/products"], [path, alone]):
        data = Dataset.from_files(*sources)
        assert (set(pairs_of(data)), data.content.titles) == (EXPECTED, ITEMS["title"])


def test_objects_under_their_ids_may_lack_a_field(write):
    items = write("items.json", json.dumps({1: {}, 2: {"title": "a cap"}, 3: {"title": "a hat"}}))
    data = Dataset.from_files({"user": list("aab"), "item": [1, 2, 3]}, items)
    assert data.content.titles == ["", "a cap", "a hat"]


@pytest.mark.parametrize("first", ["```json", "// exported", "/* exported */"])
def test_json_under_a_comment_is_called_that(first, write):
    with pytest.raises(CDLError, match="JSON under a comment"):
        Dataset.from_files(write("orders.json", f"{first}\n{json.dumps(ORDERS)}"))


def test_numbered_files_are_joined_table_by_table(write, tmp_path):
    for number, order in enumerate(ORDERS[:2]):
        dump = {"products": pd.DataFrame(ITEMS).to_dict("records"), "orders": [order]}
        write(f"day{number}.json", json.dumps(dump))
    data = Dataset.from_files(tmp_path)
    assert (set(pairs_of(data)), data.content.titles) == (EXPECTED, ITEMS["title"])
    write("day2.json", json.dumps(dump["products"]))
    with pytest.raises(CDLError, match=r"day2\.json has fewer tables"):
        Dataset.from_files(tmp_path)


def test_one_order_with_several_lists_is_no_dump(write):
    for order in (ORDERS[0], {"user_id": "a", "lines": ORDERS[0]["line_items"]}):
        assert read(write("one.json", json.dumps(order, indent=1))) == {("a", "1"), ("a", "2")}


def test_a_time_of_day_is_not_the_time():
    rows = {"user": list("ab") * 50, "item": range(100)}
    clocks = [divmod(minutes, 60) for minutes in range(5, 1400, 14)]
    for layout in ("{}{:02}", "{:02}{:02}", "{}:{:02}", "{:02}:{:02}:00"):
        times = [layout.format(*clock) for clock in clocks]
        assert Dataset.from_files(rows | {"TRANS_TIME": times}).times is None
    for counter in (range(100), range(5, 1400, 14)):
        assert sorted(Dataset.from_files(rows | {"time": counter}).times) == [*counter]


def test_the_staff_are_not_the_users():
    rows = {"user_id": [1, 2, 3] * 100, "product_id": [1, 2] * 150}
    customers = [*range(100)] * 3
    assert len(Dataset.from_files(rows | {"customer_id": customers}).user_ids) == 100
    with pytest.warns(UserWarning, match="from 'partner_id', but could be in 'user_id'"):
        assert len(Dataset.from_files(rows | {"partner_id": customers}).user_ids) == 100


def test_mongodbs_wrapped_values(write):
    lines = {"a": [1, 2], "b": [3]}
    orders = [
        {
            "user": {"$oid": user},
            "createdAt": {"$date": {"$numberLong": "1700000000000"}},
            "items": [{"product": {"$numberInt": str(item)}} for item in bought],
        }
        for user, bought in lines.items()
    ]
    data = Dataset.from_files(write("orders.json", "\n".join(map(json.dumps, orders))))
    assert (set(pairs_of(data)), set(data.times)) == (EXPECTED, {1_700_000_000})


def test_dates_under_any_name_are_the_time_unless_they_belong_to_the_user_or_item():
    days = np.datetime64("2024-03-01") + np.arange(4)
    rows = {"user": list("aabb"), "item": [1, 2, 1, 2]}
    rows |= {"dob": days[[0, 0, 1, 1]], "out": days[[0, 1, 0, 1]]}
    assert Dataset.from_files(rows).times is None
    assert "time = 't_dat'" in Dataset.from_files(rows | {"t_dat": days}).report


def test_one_id_for_all_guests_is_pointed_out():
    rows = {"user": [0] * 60 + [1, 2], "item": range(62)}
    with pytest.warns(UserWarning, match="'0' has far more rows"):
        read(rows)


@pytest.mark.parametrize(("key", "reference"), [("entity_id", "order_id"), ("OrderID", "Order")])
def test_a_rows_own_id_is_never_the_item(key, reference, tmp_path):
    orders = {key: range(120), "customer_id": list("aab") * 40, "order_date_key": [20240301] * 120}
    lines = {"item_id": range(120), reference: range(120), "product_id": [2, 1, 3] * 40}
    data = Dataset.from_files(database(tmp_path / "shop.db", orders=orders, lines=lines))
    assert (set(pairs_of(data)), set(data.times)) == (EXPECTED, {1_709_251_200})


def test_what_would_explode_is_refused(shop, write, monkeypatch):
    with (shop / "csv" / "orders.csv").open("a") as file:
        file.write("".join(f"{n},7,paid\n" for n in range(5, 60_000)) + "1,8,paid\n")
    with pytest.raises(CDLError, match="line 60001: 'id' holds '1' again"):
        Dataset.from_files(shop / "csv")
    monkeypatch.setattr(table, "free_bytes", lambda: 3e9)
    order = {"user": "a", "note": "x" * 200_000, "lines": [{"item_id": 1}] * 9000}
    with pytest.raises(CDLError, match=r"would take over 1\.0 GB"):
        Dataset.from_files(write("order.json", json.dumps([order])))
