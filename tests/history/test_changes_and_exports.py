"""What a change and an export mean to each other."""

import numpy as np
import pandas as pd
import pytest

from cdlkeras import CDLError, Dataset, Recommender
from cdlkeras.data.history.merging import merged
from tests.support import ROOT, ids_of


def state_of(data, user, item):
    place = data.user_ids.rows([user])[0], data.item_ids.rows([item])[0]
    return -1 if data.dismissed[place] else float(data.likes[place])


def test_a_row_with_no_time_wins_only_if_it_differs_from_the_last_export(answers, split):
    item = answers.data.item_ids[answers.data.likes[[1]].indices[0]]
    answers.update_user("u1", disliked=item)
    answers.update_users(split[0])
    assert (
        state_of(answers.data, "u1", item)
        == state_of(merged(answers.data, split[0]), "u1", item)
        == -1
    )
    more = Dataset.from_files({"user": ["u1"], "item": [item], "plays": [3]})
    assert state_of(merged(answers.data, more), "u1", item) == pytest.approx(1 + np.log(3))


def test_an_edited_title_stays_until_the_export_changes_it(answers, split):
    answers.update_items("b1", "Rye, revised", tags=["sale"])
    night = merged(answers.data, split[0])
    assert (night.content.titles[1], night.content.labels[1]) == ("Rye, revised", ("sale",))
    newer = Dataset.from_files(
        {"user": ["u1"], "item": ["b1"]}, {"item": ["b1"], "title": ["Owls"]}
    )
    night = merged(night, newer)
    assert (night.content.titles[1], night.content.labels[1]) == ("Owls", ("sale",))


def test_an_erased_user_stays_erased_until_they_act_again(answers, split):
    answers.remove_users("u1")
    with pytest.warns(UserWarning, match="of erased users"):
        answers.update_users(split[0])
        assert "u1" not in merged(answers.data, split[0]).user_ids
    answers.update_user("u1", "b5", time=1_600_000_000)
    assert "u1" not in answers.data.user_ids
    answers.update_user("u1", "b6")
    with pytest.warns(UserWarning, match="of erased users"):
        data = merged(answers.data, split[0])
    assert data.item_ids.take(data.likes[data.user_ids.rows(["u1"])].indices) == ["b6"]


def test_a_like_that_is_in_the_journal_and_the_export_counts_once(answers):
    answers.update_user("eve", "b1", time=1_700_000_000.4)
    day = Dataset.from_files({"user": ["eve"], "item": ["b1"], "time": [1_700_000_001]})
    assert state_of(merged(answers.data, day, add_counts=True), "eve", "b1") == 1


def test_new_tags_leave_the_text_alone(answers):
    before = answers.similar_items("b1")
    answers.update_items(["b1"], tags=[["sale"]])
    assert answers.similar_items("b1") == before
    assert (
        answers.recommend("u0", tags="sale", include_seen=True)[0].title
        == answers.data.content.texts[1]
    )


def test_a_removed_item_is_still_known_and_a_refresh_does_not_list_it(answers):
    alternatives = answers.similar_items("b3")
    data = answers.data
    answers.remove_items("b3")
    assert answers.similar_items("b3") == alternatives
    answers.update_user("eve", ["b3", "b4"])
    assert len(answers.explain("eve", "b5").reasons) == 2
    answers.update_items(data.item_ids, data.content.texts)
    assert answers.recommend_from_likes("b1", only="b3") == []
    with pytest.warns(UserWarning, match="listed again: 'b3'"):
        answers.update_items("b3", "Back in stock: rye")
    assert ids_of(answers.recommend_from_likes("b1", only="b3")) == ["b3"]


def test_a_time_far_ahead_stays_with_its_user(answers):
    now = pd.Timestamp.now("UTC")
    answers.update_user("early", "b1", time=now + pd.Timedelta(days=200))
    answers.update_user("early", disliked="b1")
    answers.update_user("eve", "b1")
    assert state_of(answers.data, "early", "b1") == -1
    assert answers.data.times[-1] == pytest.approx(now.timestamp(), abs=600)


def test_a_guest_is_merged_into_an_account(answers):
    answers.update_user("guest", ["b1", "b2"], time=1_700_000_000)
    answers.update_user("eve", "b3", disliked="b2", time=1_700_000_100)
    answers.merge_users("guest", "eve")
    assert [state_of(answers.data, "eve", item) for item in ("b1", "b2", "b3")] == [1, -1, 1]
    assert "guest" not in answers.data.user_ids


@pytest.mark.parametrize("missing", [None, np.nan, "", pd.NA, pd.NaT])
def test_a_missing_id_is_no_user(answers, missing):
    with pytest.raises(CDLError, match="user id is missing"):
        answers.update_user(missing, "b1")
    with pytest.raises(CDLError, match="item id is missing"):
        answers.add_items([missing], ["rye"])
    assert answers.recommend(missing, fallback="popular") == answers.recommend(
        "?", fallback="popular"
    )


def test_everyday_pandas_values(answers):
    day = pd.DataFrame({"user_id": ["a", "b", None], "item_id": ["b1", "b2", "b3"]})
    answers.update_users(day)
    answers.update_users(day.groupby("user_id").item_id.apply(list), time="2024-01-15")
    assert list(answers.data.user_ids)[300:] == ["a", "b"]
    assert answers.recommend(day[["user_id"]].head(2)) == answers.recommend(["a", "b"])
    answers.add_items(
        pd.Series(["x", "y"]), pd.Series(["rye", "owls"]), tags=pd.Series([["t"], np.nan])
    )
    assert ids_of(answers.recommend("a", tags="t")) == ["x"]
    with pytest.raises(CDLError, match="one column"):
        answers.recommend(day)


@pytest.mark.parametrize(("value", "message"), [(3e38, "could not hold"), (1e9, "their scale")])
def test_a_vector_that_would_spoil_the_next_fit_is_refused(value, message):
    answers = Recommender.load(ROOT / "tests" / "fixtures" / "format1-dense.keras")
    with pytest.raises(CDLError, match=message):
        answers.add_items(["huge"], vectors=value + answers.data.content.vectors[:1])
