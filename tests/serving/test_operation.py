"""Events, pages, metrics, privacy, and the processes of a server in production."""

import json
import os
import socket
import time
from contextlib import suppress

import httpx
import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from cdlkeras.serving.http.service import Service
from cdlkeras.storage.journal import journal_beside
from tests.serving.proxy import nginx_before
from tests.serving.test_http import KEY, in_process, items, wait_for
from tests.support import TOKEN, ids_of


@pytest.fixture
def client(served_path):
    with in_process(served_path) as client:
        client.headers.update(KEY)
        yield client


def send(client, *rows):
    names = ("user_id", "item_id", "event", "time", "list_id")
    return client.post(
        "/events", json={"events": [dict(zip(names, row, strict=False)) for row in rows]}
    )


def metrics(client):
    families = text_string_to_metric_families(client.get("/metrics").text)
    samples = [sample for family in families for sample in family.samples]
    return {x.name[9:]: sum(y.value for y in samples if y.name == x.name) for x in samples}


def test_events_in_bulk(client):
    rows = [
        ("eve", "b1", "purchase", "2024-01-15T00:00:00Z"),
        ("eve", "b2", "view", 1705276801000),
        ("eve", "??"),
        ("eve", "b3", "impression"),
        ("eve", "b4", "dislike", 1705276802),
        ("eve", "b5"),
        ("eve", "b5", "undo"),
    ]
    for _ in range(2):
        reply = send(client, *rows).json()
        assert (reply["accepted"], reply["ignored"]) == (5, 1)
        assert [(row["index"], row["item_id"]) for row in reply["rejected"]] == [(2, "??")]
        assert items(client.get("/users/eve/likes")) == ["b2", "b1"]
    assert set(items(client.get("/users/eve/recommendations?only=b3&only=b4&only=b5"))) == {
        "b3",
        "b5",
    }

    for row, field in (
        (("bob", "b1", "like", "soon"), "events.1.time"),
        (("", "b1"), "events.1.user_id"),
    ):
        reply = send(client, ("bob", "b1"), row)
        assert (reply.status_code, field in reply.json()["detail"]) == (422, True)
    assert [
        client.post("/users/eve/merge", json={"into": "bob"}).json()["merged"] for _ in "12"
    ] == [True, False]
    assert items(client.get("/users/bob/likes")) == ["b2", "b1"]


@pytest.mark.parametrize("controls", [{}, {"diversity": 0.3}, {"diversity": 0.5, "new_share": 0.2}])
def test_pages_do_not_overlap(answers, controls):
    answers.add_items([f"new{n}" for n in range(30)], answers.data.content.titles[:30])
    pages = [answers.recommend("u1", 30, offset=offset, **controls) for offset in range(0, 240, 30)]
    assert [entry for page in pages for entry in page] == answers.recommend("u1", 999, **controls)


def test_list_controls_and_the_fallback(client, answers):
    for id, tags in (
        ("b1", ["in_stock=true", "jazz"]),
        ("b2", ["in_stock=true"]),
        ("b3", ["jazz"]),
    ):
        client.put(f"/items/{id}", json={"tags": tags})
    ask = "/users/u1/recommendations?include_seen=true"
    assert items(client.get(f"{ask}&all_tags=jazz&all_tags=in_stock%3Dtrue")) == ["b1"]
    assert items(client.get(f"{ask}&all_tags=in_stock=false")) == []
    assert items(client.get(f"{ask}&k=3&offset=2")) == items(client.get(f"{ask}&k=5"))[2:]
    popular = ids_of(answers.recommend("?", fallback="popular"))
    for liked in (["??"], []):
        assert (
            items(client.post("/recommendations", json={"liked": liked, "fallback": "popular"}))
            == popular
        )
    assert (
        items(client.get(f"/users/x/recommendations?fallback=popular&k=2&exclude={popular[0]}"))
        == popular[1:3]
    )
    assert client.get("/items/b3").json()["tags"] == ["jazz"]


def test_metrics_count_the_lists_that_got_a_like(client):
    first, _, _, _ = (
        client.get(f"/users/{x}/recommendations?fallback=popular").json()
        for x in ("u1", "u2", "u3", "x")
    )
    assert first["model_version"] == client.get("/model").json()["version"]
    shown = [entry["item_id"] for entry in first["items"][:2]]
    list_ids = (first["list_id"], "made up")
    send(client, *(("u1", item, "like", None, id) for item in shown for id in list_ids))
    counted = metrics(client)
    names = (
        "lists_total",
        "fallbacks_total",
        "lists_liked_ratio",
        "journal_entries",
        "errors_total",
        "requests_total",
    )
    assert [counted[name] for name in names] == [4, 1, 0.25, 1, 0, 6]
    assert 0 < counted["model_age_seconds"] < 86_400
    assert client.head("/users/u1/recommendations").status_code == 200


def test_a_list_gets_credit_only_for_its_own_user_and_items_even_after_a_restart(served_path):
    with in_process(served_path) as client:
        listed = client.get("/users/u1/recommendations?k=4").json()
        list_id = client.get("/users/u1/recommendations?k=3").json()["list_id"]
    first, *_, fourth = (entry["item_id"] for entry in listed["items"])
    with in_process(served_path) as client:
        client.headers.update(KEY)
        send(client, ("u2", first, "like", None, list_id), ("u1", fourth, "like", None, list_id))
        send(client, ("u1", first, "dislike", None, list_id))
        assert metrics(client)["lists_liked_total"] == 0
        client.post("/users/u1/likes", json={"item_ids": [first], "list_id": list_id})
        assert metrics(client)["lists_liked_total"] == 1


def test_a_failing_journal_or_watcher_shows_in_readiness(client, served_path, monkeypatch, caplog):
    def readiness(status):
        wait_for(lambda: client.get("/readyz").status_code == status)

    send(client, ("eve", "b1"))
    journal_beside(served_path).write_bytes(b"no database" * 999)
    readiness(503)
    assert (send(client, ("eve", "b2")).status_code, "journal failed" in caplog.text) == (503, True)
    journal_beside(served_path).unlink()
    readiness(200)
    assert "eve" in Service(served_path, journal_beside(served_path), False).answers.data.user_ids
    with monkeypatch.context() as patch:
        patch.setattr(Service, "_file_stamp", lambda _: 1 / 0)
        readiness(503)
    readiness(200)


def test_the_read_token_cors_and_a_prefix(served_path, caplog):
    access = {"read_token": "look", "origins": ["https://shop.test"], "prefix": "/recs"}
    client = in_process(served_path, private=True, **access)
    reader = {"Authorization": "Bearer look"}
    for path in ("/recs/users/u1/likes", "/users/u1/likes", "/metrics"):
        assert [client.get(path, headers=headers).status_code for headers in ({}, reader, KEY)] == [
            401,
            200,
            200,
        ]
    assert client.delete("/recs/users/u1", headers=reader).status_code == 403
    for origin, status in (("https://shop.test", 200), ("https://other.test", 400)):
        asking = {
            "Origin": origin,
            "Access-Control-Request-Method": "POST",
            "Access-Control-Request-Headers": "authorization",
        }
        assert client.options("/recs/events", headers=asking).status_code == status
    client.get("/model", headers=KEY | {"X-Forwarded-For": "192.0.2.1"})
    assert "proxy" not in caplog.text
    in_process(served_path).get("/model", headers={"X-Forwarded-For": "192.0.2.1"})
    assert "--private" in caplog.text


def test_the_manuals_nginx_recipe(start, tmp_path):
    server = start("--private", "--prefix", "/recs")
    transport = httpx.HTTPTransport(uds=str(tmp_path / "s"))
    outside = httpx.Client(transport=transport, base_url="http://localhost/recs", trust_env=False)
    with nginx_before(server.base_url.port, f"unix:{tmp_path}/s", tmp_path), outside:
        assert outside.get("/users/u1/likes").status_code == 401
        outside.headers["Authorization"] = f"Bearer {TOKEN}"
        receipt = send(outside, *[("a/b", "b1", "view", 1705276800)] * 20_000).json()
        assert receipt["accepted"] == 20_000
        assert items(outside.get("/users/a%2Fb/likes")) == ["b1"]


def test_workers_agree_are_replaced_and_stop_in_time(start):
    client = start("--workers", 2, "--access-log")
    client.headers["Connection"] = "close"
    for number in range(15):
        send(client, ("eve", f"b{number}"))
        assert len(items(client.get("/users/eve/likes"))) == number + 1
    assert metrics(client)["events_total"] == 15
    assert json.loads(next(x for x in client.process.stderr if x[0] == "{"))["route"] == "/events"

    def workers():
        return [
            x
            for x in psutil.Process(client.process.pid).children()
            if x.status() != "zombie" and "spawn_main" in str(x.cmdline())
        ]

    killed = workers()[0]
    killed.kill()
    wait_for(lambda: len(running := workers()) == 2 and killed not in running)
    assert client.get("/users/eve/likes").is_success
    with socket.create_connection(("127.0.0.1", client.base_url.port)) as stalled:
        stalled.sendall(b"POST /scores HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n{")
        left = workers()
        assert len(left) == 2
        client.process.terminate()
        assert client.process.wait(30) == 0
    assert not any(worker.is_running() for worker in left)


def test_it_retrains_itself(start, served_path):
    os.utime(served_path, (time.time() - 3595,) * 2)
    client = start("--retrain-every", "1h")
    before = client.get("/model").json()["version"]
    client.put("/items/ski", json={"text": "Piste powder"})

    def has_retrained():
        # At its low priority, a busy machine could keep the retraining waiting for any time.
        for child in psutil.Process(client.process.pid).children():
            with suppress(psutil.Error):
                child.nice(0)
        time.sleep(0.5)
        return client.get("/model").json()["version"] != before

    wait_for(has_retrained)
    assert len(items(client.get("/items/ski/similar"))) == 10
