"""Erasures, sign-ins, and times that lie in the future."""

import time
from unittest import mock

import numpy as np
import pytest

from cdlkeras import Dataset, Recommender
from cdlkeras.data.history.merging import merged
from cdlkeras.storage.changes import Change
from cdlkeras.storage.files import replacing
from tests.recovery.helpers import files_holding, likes_of, post
from tests.support import log_table

DAY = 86_400


def test_an_unknown_users_erasure_is_recorded_and_nothing_late_brings_the_id(path, client):
    reply = client.delete("/users/stranger")
    assert (reply.status_code, reply.json()["recorded"]) == (404, True)
    assert post(client, "stranger", "b1", time.time() - 60)["accepted"] == 0
    client.post("/users/stranger/likes", json={"item_ids": ["b1"], "time": time.time() - 60})
    assert files_holding(path.parent, "stranger") == []


def test_a_save_erases_from_every_file_beside_the_model(path, client):
    post(client, "forget-me", "b1")
    client.post("/users/a-guest/merge", json={"into": "forget-me"})
    holder = Recommender.load(path, journal=True)
    for name in ("model.keras", "model.previous.keras", "model.retrain-0123abcd.keras"):
        holder.save(path.with_name(name))
    (path.parent / ".cdlkeras-killed").mkdir()
    (path.parent / ".cdlkeras-killed" / "model.keras").write_bytes(path.read_bytes())
    assert len(files_holding(path.parent, "forget-me")) == 5

    with Recommender.editing(path) as live:
        live.remove_users("forget-me")
    assert files_holding(path.parent, "forget-me") == []
    client.post("/reload")
    assert post(client, "a-guest", "b2", time.time() - 60)["accepted"] == 0


def test_a_draft_that_is_being_written_is_left_alone(tmp_path):
    with replacing(tmp_path / "first") as draft:
        draft.write_text("one")
        with replacing(tmp_path / "second") as other:
            other.write_text("two")
    assert (tmp_path / "first").read_text() == "one"


def test_late_events_follow_a_guest_through_sign_ins(path, client):
    post(client, "guest-one", "b1", time.time() - 90)
    client.post("/users/guest-one/merge", json={"into": "middle"})
    client.post("/users/middle/merge", json={"into": "account"})
    client.post("/users/guest-two/merge", json={"into": "account"})  # whom nobody has met
    assert post(client, "guest-one", "b2", time.time() - 60)["accepted"] == 1
    client.post("/users/guest-two/likes", json={"item_ids": ["b3"]})
    assert likes_of(path, "account") == {"b1", "b2", "b3"}
    assert files_holding(path.parent, "guest-") + files_holding(path.parent, "middle") == []

    export = Dataset.from_files(log_table([("guest-one", "b4", time.time() - 70)]))
    data = merged(Recommender.load(path, journal=True).data, export)
    assert data.likes[data.user_ids.rows(["account"])].nnz == 4
    assert "guest-one" not in data.user_ids

    with mock.patch("time.time", return_value=time.time() + 3600):  # the device's next visitor
        post(client, "guest-one", "b5")
    assert likes_of(path, "guest-one") == {"b5"}


def test_a_merge_reads_only_the_entries_that_name_the_guest(client):
    for number in range(20):
        post(client, f"visitor{number}", "b1")
    with mock.patch.object(Change, "from_json", wraps=Change.from_json) as parse:
        client.post("/users/visitor3/merge", json={"into": "u1"})
    assert parse.call_count == 1


def test_an_event_from_the_future_is_dated_on_arrival(path):
    live = Recommender.load(path)
    with pytest.warns(UserWarning, match="in the future"):
        live.update_user("ann", "b1", time=time.time() + 300 * DAY)
    live.update_user("ann", disliked="b1", time=time.time() + 1)
    assert live.recommend("ann", only="b1", include_seen=True) == []
    assert np.nanmax(live.data.times) <= time.time()


@pytest.mark.parametrize("with_others", [True, False])
def test_a_row_from_the_future_beats_nothing(path, with_others):
    live = Recommender.load(path)
    live.update_user("ann", disliked="b1")
    rows = [("ann", "b1", time.time() + 3650 * DAY)]
    rows += [(f"u{n}", "b2", 1_700_200_000 + n) for n in range(5 * with_others)]
    with pytest.warns(UserWarning, match="dated in the future"):
        data = merged(live.data, Dataset.from_files(log_table(rows)))
    assert np.nanmax(data.times) <= time.time()
    if with_others:  # or else it has no time at all, and is taken as any undated row is
        assert data.dismissed[data.user_ids.rows(["ann"])].nnz == 1


def test_an_items_date_in_the_future_is_unknown():
    items = {
        "item": ["a", "b"],
        "title": ["rye", "oats"],
        "created_at": ["2020-01-01", "2099-01-01"],
    }
    with pytest.warns(UserWarning, match="1 item"):
        data = Dataset.from_files(log_table([("u", "a", 1.7e9), ("u", "b", 1.7e9)]), items)
    assert np.isnan(data.item_times).tolist() == [False, True]
