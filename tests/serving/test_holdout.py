"""`serve --holdout`, its record, and `cdlkeras lift`."""

import json
import time
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from fastapi.testclient import TestClient

from cdlkeras import Recommender
from cdlkeras.serving.http.app import create_app
from cdlkeras.serving.http.holdout import Holdout
from cdlkeras.serving.http.service import Service
from cdlkeras.storage import outcomes
from cdlkeras.storage.journal import Journal, journal_beside
from tests.recovery.helpers import files_holding, post, retrain
from tests.serving.test_http import KEY, items, wait_for

HALF = Holdout(0.5, records=False)
USERS = [f"u{number}" for number in range(100)]
HELD_OUT = [user for user in USERS if HALF.has(user)]
SERVED = [user for user in USERS if not HALF.has(user)]


@contextmanager
def serving(path, share=0.5, token="secret"):
    service = Service(path, journal_beside(path), bool(token), holdout=share)
    with TestClient(create_app(service, token), "http://localhost", headers=KEY) as client:
        yield client


def show(client, *users):
    reply = client.post("/recommendations", json={"user_ids": users, "fallback": "popular"})
    return reply.json()["lists"]


def record_of(path):
    rows = Journal(journal_beside(path)).outcomes()
    return {row.user: (row.likes, row.orders, row.value) for row in rows}


def test_the_share_is_kept_and_an_arm_never_changes():
    tenth = Holdout(0.1, records=False)
    assert np.mean([tenth.has(str(user)) for user in range(50_000)]) == pytest.approx(
        0.1, abs=0.005
    )
    assert HELD_OUT[:6] == ["u0", "u2", "u4", "u6", "u8", "u10"]


def test_the_holdout_gets_the_most_liked_items_under_the_same_rules(served_path, answers):
    data = answers.data
    counts = dict(zip(data.item_ids, (data.likes > 0).sum(axis=0), strict=True))
    user = HELD_OUT[0]
    seen = set(data.item_ids.take(data.likes[data.user_ids.rows([user])].indices))
    unseen = sorted(counts.keys() - seen, key=lambda item: -counts[item])
    path = f"/users/{user}/recommendations"
    with serving(served_path) as client:
        reply = client.get(f"{path}?exclude={unseen[0]}&reasons=true")
        assert reply.json()["arm"] == "holdout"
        assert [counts[item] for item in items(reply)] == [counts[item] for item in unseen[1:11]]
        assert not {unseen[0], *seen} & {*items(reply)}
        assert reply.json()["items"][0]["summary"].startswith("Popular")
        client.put(f"/items/{unseen[-1]}", json={"tags": ["jazz"]})
        assert items(client.get(f"{path}?tags=jazz")) == unseen[-1:]

        boosted = client.get(f"{path}?boost={unseen[30]}=50&reasons=true").json()["items"][0]
        assert boosted["summary"] == "Promoted by the shop."

        candidates = {user: [unseen[50], unseen[0]]}
        (reranked,) = client.post("/rerank", json={"candidates": candidates}).json()["lists"]
        assert (reranked["arm"], reranked["items"][0]["item_id"]) == ("holdout", unseen[0])

        other = client.get(f"/users/{SERVED[0]}/recommendations")
        assert other.json()["arm"] == "model"
        assert items(other) == [entry.item_id for entry in answers.recommend(SERVED[0])]
    with serving(served_path, share=0) as client:
        assert "arm" not in client.get(path).json()


def test_only_what_follows_a_first_list_counts_and_a_price_serves_as_the_value(shop, shop_path):
    price = float(shop[1].price[1].strip("$").replace(",", ""))
    with serving(shop_path) as client:
        post(client, "ann", "p0", event="purchase", value=1000)
        show(client, "ann", "bob", "cy")
        later = time.time() + 1
        for _ in range(2):  # a retry
            post(client, "ann", "p2", later, event="purchase", value=30.5, order_id="one")
        post(client, "ann", "p1", later, event="purchase", order_id="one")
        post(client, "bob", "p1", event="view")
        post(client, "cy", "p1", event="purchase", value=20)
        post(client, "cy", "p1", event="refund", value=20)
        post(client, "never shown", "p1", event="purchase")
        show(client, "ann")
    assert record_of(shop_path) == {
        "ann": (2, 1, pytest.approx(30.5 + price)),
        "bob": (1, 0, 0),
        "cy": (1, 1, 0),
    }


def test_the_record_outlasts_a_retraining_a_rollback_and_a_backup(plain_path, run, tmp_path):
    path = tmp_path / "m.keras"
    path.write_bytes(plain_path.read_bytes())
    with serving(path) as client:
        show(client, *USERS)
        for user in SERVED:
            post(client, user, "b1", event="purchase", value=5)
    before = json.loads(run("lift", path, "--json"))
    assert before["users"] == {"model": len(SERVED), "holdout": len(HELD_OUT)}
    assert (before["verdict"], before["likes_per_user"][1]) == ("ahead", 1)

    for _ in range(2):  # the second shortens the journal
        retrain(path)
        assert json.loads(run("lift", path, "--json")) == before
    assert Journal(journal_beside(path)).length() == 0
    run("rollback", path)
    run("backup", path, tmp_path / "backup")
    run("restore", tmp_path / "backup", tmp_path / "other.keras")
    assert json.loads(run("lift", tmp_path / "other.keras", "--json")) == before

    assert "The model's lists are ahead" in run("lift", path, "--out", tmp_path / "rows.parquet")
    run("lift", path, "--out", tmp_path / "rows.csv")
    assert pd.to_datetime(pd.read_csv(tmp_path / "rows.csv").first_shown).dt.year.min() > 2020
    rows = pd.read_parquet(tmp_path / "rows.parquet")
    assert rows.groupby("arm").value.sum().to_dict() == {"holdout": 0, "model": 5 * len(SERVED)}


@pytest.mark.parametrize("by_command", [False, True])
def test_an_erasure_takes_a_users_row(served_path, run, tmp_path, by_command):
    with serving(served_path) as client:
        show(client, "to-be-erased", "u1")
        post(client, "to-be-erased", "b1", value=9)
        if not by_command:
            client.delete("/users/to-be-erased")
    if by_command:
        run("remove-users", served_path, "--user", "to-be-erased", "--out", served_path)
    assert record_of(served_path) == {"u1": (0, 0, 0)}
    assert files_holding(tmp_path, "to-be-erased") == []


def test_an_order_is_one_however_its_lines_are_sent(served_path):
    def line(item, value):
        return {"user_id": "u1", "item_id": item, "order_id": "1001", "value": value}

    with serving(served_path) as client:
        show(client, "u1")
        for lines in ([line("b1", 1), line("b1", 2)], [line("b2", 99)], [line("b2", 10)]):
            client.post("/events", json={"events": lines})
    with serving(served_path, share=0) as client:
        post(client, "u1", "b3", value=1000)
    assert record_of(served_path) == {"u1": (2, 1, 13)}


@pytest.mark.parametrize("retrainings", [0, 2])
def test_a_guests_arm_keeps_them_until_their_account_gets_a_list(plain_path, tmp_path, retrainings):
    path = tmp_path / "m.keras"
    path.write_bytes(plain_path.read_bytes())
    first, second = [name for n in range(20) if HALF.has(name := f"a-guest-{n}")][:2]
    account = SERVED[0]
    with serving(path) as client:
        show(client, first)
        post(client, first, "b1", value=1)
        before_the_sign_in = time.time()
        client.post(f"/users/{first}/merge", json={"into": account})
        post(client, first, "b2", before_the_sign_in, value=2)
        post(client, account, "b3", value=4)
        show(client, account)
        post(client, account, "b4", value=10)

        show(client, second)
        post(client, second, "b5", value=100)
        client.post(f"/users/{second}/merge", json={"into": account})
        post(client, account, "b6", value=20)
    for _ in range(retrainings):
        retrain(path)
    rows = Journal(journal_beside(path)).outcomes()
    expected = [(None, True, 7), (account, False, 30), (None, True, 100)]
    assert [(row.user, row.is_held_out, row.value) for row in rows] == expected
    assert files_holding(tmp_path, first) == []

    with serving(path) as client:
        client.delete(f"/users/{account}")
    assert record_of(path) == {}


def test_without_a_token_nothing_is_written(served_path, run, tmp_path):
    before = sorted(tmp_path.iterdir())
    with serving(served_path, token="") as client:
        assert show(client, HELD_OUT[0])[0]["arm"] == "holdout"
        assert "CDLKERAS_TOKEN" in client.get("/lift").json()["detail"]
    assert sorted(tmp_path.iterdir()) == before
    assert "--holdout 0.1" in run("lift", served_path, status=1)


def test_the_record_is_bounded_and_another_share_starts_a_test_of_its_own(served_path, monkeypatch):
    monkeypatch.setattr(outcomes, "MOST_USERS", 2)
    with serving(served_path) as client:
        show(client, "u1", "u2", "u3")
    assert len(record_of(served_path)) == 2
    with serving(served_path, share=0.2) as client:
        show(client, "u4")
    assert [*record_of(served_path)] == ["u4"]
    with serving(served_path) as client:
        show(client, "u1")
    assert record_of(served_path).keys() == {"u1", "u2"}


def test_workers_agree_and_a_kill_loses_no_recorded_user(start, served_path):
    client = start("--holdout", 0.5, "--workers", 2)
    for user in USERS[:20]:
        reply = client.get(f"/users/{user}/recommendations", headers={"Connection": "close"})
        assert reply.json()["arm"] == HALF.arm_of(user)
        post(client, user, "b1", value=1)
    wait_for(lambda: len(record_of(served_path)) == 20)
    client.process.kill()
    assert set(record_of(served_path).values()) == {(1, 1, 1)}
    assert Recommender.load(served_path, journal=True).recommend("u1")
