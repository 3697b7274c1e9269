"""Nothing becomes a like, or stops being one, in silence."""

import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

from cdlkeras import Dataset
from cdlkeras.data.columns.event_names import meaning_of
from cdlkeras.data.facts import Force

ROWS = 1200
LOG = pd.DataFrame(
    {"user_id": [f"u{n // 6}" for n in range(ROWS)], "item_id": np.arange(ROWS) % 97}
)
STARS = np.random.default_rng(0).choice([1, 2, 3, 4, 5], ROWS, p=[0.05, 0.1, 0.2, 0.35, 0.3])


def read(log, **options):
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        data = Dataset.from_files(log, **options)
    return data, " ".join(str(warning.message) for warning in warned)


@pytest.mark.parametrize(
    ("names", "weight", "force"),
    [
        ("purchase Bought order_placed like thumbs_up accepted checkout_completed", 1, Force.FIRM),
        ("view_item PageView addtocart play begin_checkout email_opened", 1, Force.WEAK),
        ("dislike not_interested declined unsubscribed show_less pass", -1, Force.FIRM),
        ("refund order_cancelled returned chargeback", -1, Force.REFUND),
        ("skipped remove_from_cart removeFromWishlist cart_removal", -1, Force.WEAK),
        ("impression not_clicked no_click email_bounced payment_declined unread", 0, Force.FIRM),
    ],
)
def test_the_usual_names_are_understood(names, weight, force):
    for name in names.split():
        assert meaning_of(name, {})[:3] == (weight, force, True), name


@pytest.mark.parametrize("name", ["kauf", "click_fraud", "return_visit", "not_skipped", "7", ""])
def test_any_other_is_warned_of_with_the_flag_that_ends_the_warning(name):
    log = LOG.assign(event_type=np.where(np.arange(ROWS) % 10, "view", name))
    data, warning = read(log)
    assert "not understood" in warning
    flag = shlex.split(warning.partition("--events ")[2].partition(". A weight")[0])
    mended, warning = read(log, events=flag)
    assert (mended.likes.nnz, warning) == (data.likes.nnz, "")


@pytest.mark.parametrize(
    ("column", "names"),
    [("response", ["accepted", "declined"]), ("result", ["email_opened", "email_bounced"])],
)
def test_a_column_of_any_name_is_read_if_only_some_of_its_events_are_likes(column, names):
    data, _ = read(LOG.assign(**{column: names * (ROWS // 2)}))
    assert data.likes.nnz == ROWS // 2


def test_without_a_name_to_go_by_the_weightiest_event_is_firm():
    weights = {"kauf": 5, "ansicht": 1, "weg": -1, "weiter": -0.3}
    forces = [meaning_of(name, weights).force for name in weights]
    assert forces == [Force.FIRM, Force.WEAK, Force.FIRM, Force.WEAK]


@pytest.mark.parametrize(
    ("column", "usual", "lost", "flag"),
    [
        ("event_type", "clicked", "not_clicked", "--events not_clicked=0"),
        ("status", "paid", "returned", "--status-column"),
        ("quantity", 1, 0, "--count-column"),
        ("rating", 5, None, "--rating-column"),
        ("user_id", LOG.user_id, "", "--user-column"),
    ],
)
def test_a_guess_that_throws_away_many_rows_is_warned_of(column, usual, lost, flag):
    few, many = (np.where(np.arange(ROWS) % every, usual, lost) for every in (20, 2))
    assert flag in read(LOG.assign(**{column: many}))[1]
    assert read(LOG.assign(**{column: few}))[1] == ""


@pytest.mark.parametrize("strays", [[6], [-5], [10], [55, 99], [6, 6, -9], [6] * 20])
def test_a_few_stray_ratings_are_named_and_do_not_move_the_threshold(strays):
    data, warning = read(LOG.assign(rating=np.append(strays, STARS[len(strays) :])))
    assert data.min_rating == 4
    assert f"'{strays[0]}'" in warning
    assert "--min-rating 4" in warning


def test_a_rare_top_rating_is_no_stray():
    data, warning = read(LOG.assign(rating=np.append([5], STARS[1:].clip(1, 4))))
    assert (data.min_rating, warning) == (4, "")


def test_a_threshold_that_leaves_few_likes_is_warned_of():
    ratings = np.random.default_rng(0).normal(60, 10, ROWS)
    assert "--min-rating" in read(LOG.assign(rating=ratings), rating_column="rating")[1]


def test_the_range_of_an_unused_column_is_that_of_all_its_rows():
    log = pd.concat([LOG] * 9).assign(sales_value=np.linspace(1, 20, 9 * ROWS))
    log.iloc[-7, -1] = 950
    assert "(1 to 950)" in read(log)[1]
