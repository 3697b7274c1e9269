"""Made-up files shaped like real exports. Each folder's expected.txt is the right reading."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

from cdlkeras import CDLError, Dataset
from tests.data.advice import offered_options

EXPORTS = Path(__file__).parent / "exports"
REFUSED = {
    "git-lfs-pointer": "ratings.csv is a Git LFS pointer.*git lfs pull",
    "html-page-saved-as-csv": "likes.csv is a web page",
    "wide-matrix": "matrix of users by items.*a row for each pair",
}
# The number of likes, and what the report has to say.
READ = {
    "blank-rating": (8, "1 unrated row(s)", "line 4"),
    "cancelled-orders": (9, "3 cancelled, failed or refunded row(s), by 'Status'"),
    "ga4-flat-user-id-mostly-blank": (12, "user = 'user_pseudo_id'", "time = 'event_timestamp'"),
    "ga4-session-as-user": (12, "user = 'user_pseudo_id'"),
    "headerless-date-second": (12, "item = '3', time = '2'"),
    "line-item-objects-split": (12, "item = 'products.id'"),
    "nested-line-items": (
        12,
        "'details.productID', count = 'details.quantity', time = 'orderDate'",
    ),
    "one-file-category-only": (12, "text = 'category_code', 'brand'"),
    "orders-and-order-lines": (12, "orders.csv on 'orderID'", "time = 'orderDate'"),
    "segment-properties": (12, "item = 'properties.product_id'"),
    "ship-date-as-time": (12, "time = 'Order Date'"),
    "sqlite-database": (12, "shop.sqlite/orders", "shop.sqlite/products"),
    "workbook-items-sheet": (12, "shop.xlsx/products"),
    "workbook-summary-first": (12, "shop.xlsx/orders"),
    "caret-delimiter": (8, "text = '2', '4'"),
    "clicked-zero-one": (8, "rating = 'clicked'"),
    "count-preamble": (8, "skipped 2 row(s)"),
    "cp1250-polish": (12, "read as cp1250"),
    "encoding-for-one-file": (12,),
    "event-type-dislike": (8, "4 'dislike' only seen"),
    "excel-serial-dates": (8,),
    "game-title-column": (12, "item = 'game-title'", "WARNING: 'value'"),
    "guest-orders": (11, "1 row(s) with no user", "line 14", "text = 'Description'\n"),
    "headerless-first-row-word": (12, "id = '1'; text = '3', '2', '4'"),
    "headerless-play-counts": (12, "count = '3'"),
    "html-in-text": (12,),
    "id-lists-as-text": (8, "text = 'title', 'description'; not used"),
    "isbn-zeros-lost": (8, "leading zeros"),
    "mind-behaviors": (9, "user = '2'"),
    "nested-json-as-text": (12, "text = 'name', 'categories'; "),
    "one-bad-byte": (12, "replaced 1 damaged character(s), the first on line 5"),
    "one-file-no-header": (12, "id = '2'"),
    "one-file-user-columns-as-text": (12, "text = 'Description'\n"),
    "parquet-folder": (12, "joined 2 parts"),
    "personalize-event-value": (8, "rating = 'EVENT_VALUE', time = 'TIMESTAMP'"),
    "python-literal-lines": (8,),
    "ragged-item-row": (12, "1 malformed row(s) (at line 5)"),
    "rating-named-feedback": (8, "rating = 'Feedback'", "8 or more"),
    "recbole-typed-header": (8, "time = 'timestamp:float'"),
    "shopify-orders": (
        12,
        "count = 'Lineitem quantity', time = 'Created at', order = 'Name';",
        "text = 'Lineitem name'\n",
    ),
    "signed-rating-scale": (8, "6 or more"),
    "title-is-the-id": (12, "12 words"),
    "total-row-in-items": (12, "row of totals"),
    "two-time-columns": (8, "time = 'unixReviewTime'"),
    "zero-means-unrated": (3, "WARNING: 8 of 12 ratings are 0"),
    "zip-of-one-csv": (12,),
    "amazon-seller-report": (12, "user = 'buyer-email'", "time = 'purchase-date'"),
    "customer-list-as-items": (12, "shop.xlsx/Transactions", " 0 words"),
    "freight-as-rating-warning": (12,),
    "guests-written-na": (72, "user = 'session_id'"),
    "item-id-named-index": (12, "id = 'index'"),
    "merchants-as-items": (12, "item = 'item_id'", "items.csv.gz: id = 'id'"),
    "one-release-date-unreadable": (12, "1 cell(s) of 'release_date'"),
    "part-with-several-lists": (12, "joined 2 parts"),
    "playlist-tracks": (12, "user = 'pid', item = 'tracks.track_uri'"),
    "playtime-unused": (12, "count = 'playtime_forever'"),
    "rentals-through-inventory": (12, "'customer_id', item = 'film_id', time = 'rental_date'"),
    "time-named-t": (12, "time = 't'"),
    "unregistered-students": (12, "3 cancelled, failed or refunded row(s), by 'date_unreg"),
    "user-objectid": (12, "user = 'user_objectid'"),
    "user-then-item-list": (12, "each line is a user and then their items"),
    "woocommerce-orders": (9, "user = 'Email (Billing)', item = 'SKU'"),
    "workbook-read-me-sheet": (12, "text = 'Product Name'"),
}
SHAPES = {
    "cancelled-orders": (4, 6),
    "guests-written-na": (35, 6),
    "mind-behaviors": (4, 6),
    "one-release-date-unreadable": (5, 12),
    "woocommerce-orders": (4, 6),
}
OPTIONS = {
    "encoding-for-one-file": {"encoding": "cp1251"},
    "ragged-item-row": {"skip_bad_rows": True},
}
TITLES = {
    "cp1250-polish": "Chleb żytni",
    "encoding-for-one-file": "Ржаной хлеб",
    "html-in-text": "Cook's Bread at Home & More",
    "one-file-category-only": "books.cooking",
    "one-bad-byte": "Brød café at Home",
    "signed-rating-scale": "Sourdough and rye for the weekend",
    "customer-list-as-items": "",
    "one-release-date-unreadable": "Orbit Farm",
    "playlist-tracks": "Morning Tide",
    "playtime-unused": "Orbit Farm",
    "unregistered-students": "Drawing from life",
}
JUNK = "span class style br nbsp quot amp 039 b00else000 true false 30 17 norway sampletown buyer"


def read(case, twice=True, **options):
    arguments = (EXPORTS / case / "expected.txt").read_text("utf-8").splitlines()[0].split()
    paths = [EXPORTS / case / name for name in arguments[1:4:2]]
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        data = Dataset.from_files(*paths[: 1 + twice], **OPTIONS.get(case, {}) | options)
    assert len(raised) == data.report.count("WARNING")
    return data


@pytest.mark.parametrize("case", sorted(path.name for path in EXPORTS.iterdir()))
def test_each_case(case):
    if case in REFUSED:
        with pytest.raises(CDLError, match=REFUSED[case]):
            read(case)
        return
    data = read(case)
    likes, *phrases = READ[case]
    assert (data.likes.shape, data.likes.nnz) == (SHAPES.get(case, (5, 6)), likes)
    assert [words for words in phrases if words not in data.report] == []
    assert data.content.titles[0].casefold() == TITLES.get(case, "Bread at Home").casefold()
    assert not {*JUNK.split()} & {*data.vocabulary}


@pytest.mark.parametrize("case", sorted(READ))
def test_each_flag_that_a_case_is_offered_settles_the_matter(case):
    try:
        messages = re.findall("WARNING: .*", read(case, skip_bad_rows=False).report)
    except CDLError as refusal:
        messages = [str(refusal)]
    for message in messages:
        offers = offered_options(message)
        assert offers, message
        for options in offers:
            assert message not in read(case, **{"skip_bad_rows": False} | options).report


@pytest.mark.parametrize("case", sorted(REFUSED))
def test_a_file_that_no_flag_can_mend_is_offered_none(case):
    with pytest.raises(CDLError) as refusal:
        read(case)
    assert " --" not in str(refusal.value)


def test_what_the_cases_ask_for_besides():
    assert "WARNING" not in read("freight-as-rating-warning").report
    assert np.isnan(read("one-release-date-unreadable").item_times).sum() == 1
    assert Dataset.from_files(EXPORTS / "part-with-several-lists/export/orders").likes.nnz == 12
    assert read("encoding-for-one-file").user_ids[0] == "гость1"
    assert read("excel-serial-dates").times[0] == 1_705_276_800
    assert read("recbole-typed-header", user_column="user_id:token").likes.nnz == 8
    assert read("zero-means-unrated", unrated="like").likes.nnz == 11
    with pytest.raises(CDLError, match=r"line 5: .*--skip-bad-rows"):
        read("ragged-item-row", skip_bad_rows=False)


@pytest.mark.parametrize(
    "case", ["game-title-column", "guest-orders", "shopify-orders", "title-is-the-id"]
)
def test_one_file_need_not_be_named_twice(case):
    assert read(case, twice=False).content.texts == read(case).content.texts
