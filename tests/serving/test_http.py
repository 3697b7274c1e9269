import itertools
import json
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import httpx
import pytest
from fastapi.testclient import TestClient

from cdlkeras import Recommender
from cdlkeras.cli.main import main
from cdlkeras.serving.http.app import create_app
from cdlkeras.serving.http.service import Service
from cdlkeras.storage.journal import journal_beside
from tests.support import PATIENCE, ids_of

KEY = {"Authorization": "Bearer secret"}


def in_process(path, token="secret", **options):
    service = Service(path, journal_beside(path), bool(token))
    return TestClient(create_app(service, token, **options), "http://localhost")


@pytest.fixture
def client(served_path):
    with in_process(served_path) as client:
        client.headers.update(KEY)
        yield client


def items(reply):
    assert reply.status_code == 200, reply.text
    return [entry["item_id"] for entry in reply.json()["items"]]


def test_the_answers_are_the_recommenders(client, answers):
    best = answers.recommend("u1", 1)[0]
    expected = {"item_id": best.item_id, "score": pytest.approx(best.score), "title": best.title}
    assert client.get("/users/u1/recommendations?k=1").json()["items"] == [expected]
    answer = client.get(
        "/users/u1/recommendations?diversity=0.4&exclude=b1&exclude=b2&include_seen=1"
    )
    assert items(answer) == ids_of(
        answers.recommend("u1", diversity=0.4, exclude=["b1", "b2"], include_seen=True)
    )
    assert items(client.get("/items/b1/similar")) == ids_of(answers.similar_items("b1"))

    def post(path, **body):
        return client.post(path, json=body)

    assert items(post("/recommendations", liked=["b1"])) == ids_of(
        answers.recommend_from_likes("b1")
    )
    assert items(post("/recommendations", query="rye")) == ids_of(
        answers.recommend_from_text("rye")
    )
    lists = post("/recommendations", user_ids=["u1", "?"], k=1, unknown="ignore").json()["lists"]
    assert [(own["user_id"], own["items"]) for own in lists] == [("u1", [expected]), ("?", [])]
    (ranked,) = post("/rerank", candidates={"u1": ["b7", best.item_id]}, k=1).json()["lists"]
    assert ranked["items"] == [expected]
    scores = post("/scores", user_ids=["u1", "?"], item_ids=[best.item_id] * 2, unknown="ignore")
    assert scores.json() == {"scores": [expected["score"], None]}

    why = client.get(f"/users/u1/explanation?item_id={best.item_id}").json()
    (entry,) = client.get("/users/u1/recommendations?k=1&reasons=true").json()["items"]
    assert entry["reasons"][0]["item_id"] == why["reasons"][0]["item_id"]
    assert why["reasons"][0]["item_id"] in items(client.get("/users/u1/likes"))
    assert "/users/{id}/likes" in client.get("/openapi.json").json()["paths"]


@pytest.mark.parametrize(
    "id", ["a/b", "x/similar", "x/likes", "Ключ 日本", "50%2F?#&", "two\nlines", "7"]
)
def test_any_id_works_in_a_route(client, id):
    part = quote(id, safe="")
    assert client.put(f"/items/{part}", json={"text": "Rye", "tags": ["mine"]}).json()["placed"]
    assert items(client.get("/users/u1/recommendations?tags=mine")) == [id]
    assert client.post(f"/users/{part}/likes", json={"item_ids": [id]}).is_success
    assert items(client.get(f"/users/{part}/likes")) == [id]
    assert id not in items(client.get(f"/users/{part}/recommendations?k=999"))
    assert len(items(client.get(f"/items/{part}/similar"))) == 10
    for kind in ("users", "items"):
        assert [client.delete(f"/{kind}/{part}").status_code for _ in range(2)] == [200, 404]


def test_bad_requests_get_a_4xx_in_strict_json(client):
    def raw(body):
        return client.post(
            "/users/eve/likes", content=body, headers={"Content-Type": "application/json"}
        )

    cases = [
        (404, client.get("/users/nobody/recommendations")),
        (404, raw('{"item_ids": ["b1", "?"]}')),
        (404, client.get("/nowhere")),
        (400, client.post("/recommendations", json={"query": "zzz"})),
        (400, client.get("/users/u1/recommendations?thompson=true")),
        (413, raw(" " * (1 << 20) + "{}")),
        (413, raw(iter([b" " * (1 << 19)] * 3))),
        (414, client.get("/users/u1/recommendations?" + "only=b1&" * 5000)),
        *(
            (422, client.get(f"/users/u1/recommendations?{x}"))
            for x in ("k=0", "k=1001", "k=x", "kk=1", "diversity=nan")
        ),
        (422, client.get("/users/%FF/recommendations")),
        (422, client.post("/recommendations", json={"user_ids": ["u1"] * 1001})),
        (422, client.post("/recommendations", json={"user_ids": ["u1"] * 1000, "k": 1000})),
        (422, client.post("/recommendations", json={})),
        *(
            (422, raw(x))
            for x in ("{", '{"item_ids": ["b1"], "time": NaN}', '{"item_ids": ["\\ud800"]}')
        ),
        (400, raw("[" * 100_000)),
    ]
    for status, reply in cases:
        assert reply.status_code == status, (reply.request.url, reply.text)
        assert "Traceback" not in json.loads(reply.text, parse_constant=pytest.fail)["detail"]
    assert client.get("/users/eve/likes").status_code == 404

    pins = {f"b{number}": number + 1 for number in range(101)}
    reply = client.post("/recommendations", json={"user_ids": ["u1"], "pin": pins})
    assert reply.json()["detail"].endswith("it has 101 keys, and may have at most 100")


def test_who_needs_the_token(served_path, capsys, monkeypatch):
    def statuses(client, **headers):
        read = client.get("/model", headers=headers)
        change = client.delete("/items/?", headers=headers)
        return (
            client.get("/healthz").status_code,
            read.status_code,
            change.status_code != 422 and change.status_code,
        )

    assert statuses(in_process(served_path, token=None), **KEY) == (200, 200, 403)
    assert not journal_beside(served_path).exists()
    local = in_process(served_path, hosts=["shop.test"])
    public = in_process(served_path, private=True)
    assert statuses(local) == statuses(local, Host="shop.test:80") == (200, 200, 401)
    assert statuses(local, Host="rebound.test") == (200, 403, 401)
    assert statuses(public) == statuses(public, Authorization="Bearer secre") == (200, 401, 401)
    assert statuses(public, **KEY) == (200, 200, False)
    monkeypatch.delenv("CDLKERAS_TOKEN", raising=False)
    assert main(["serve", str(served_path), "--host", "0.0.0.0"]) == 1
    assert "Set CDLKERAS_TOKEN" in capsys.readouterr().err


def test_a_removed_users_likes_leave_the_journal(client, served_path):
    client.put("/items/x", json={"text": "rye"})
    client.post("/users/eve/likes", json={"item_ids": ["b177"]})

    def on_disk():
        return any(b"b177" in path.read_bytes() for path in served_path.parent.glob("*.journal*"))

    assert on_disk()
    client.delete("/users/eve")
    assert not on_disk()


def test_training_learns_from_the_journal_and_nothing_is_done_twice(client, served_path):
    client.put("/items/loaf", json={"text": "Rye at home"})
    client.post("/users/eve/likes", json={"item_ids": ["loaf"]})
    client.delete("/items/b2")
    assert (
        main(
            [
                "train",
                "--continue-from",
                str(served_path),
                "--out",
                str(served_path),
                "--epochs",
                "1",
            ]
        )
        == 0
    )
    client.post("/users/eve/likes", json={"item_ids": ["b1"]})
    with Recommender.editing(served_path) as trained:
        assert [reason.item_id for reason in trained.explain("eve", "b5").reasons] == ["loaf"]
        trained.add_items("b2", "Back in stock: rye")
    assert client.post("/reload").is_success
    assert items(client.get("/users/eve/likes")) == ["b1", "loaf"]
    assert items(client.get("/users/eve/recommendations?only=b2")) == ["b2"]


def hammer(client, numbers, acknowledged, stop):
    """Adds items and likes them, checking each answer, until stopped or cut off."""
    while not stop.is_set() and (number := next(numbers)) < 20_000:
        user = f"writer{number % 7}"
        item = f"item{number}"
        try:
            assert client.put(f"/items/{item}", json={"text": "rye"}).is_success
            assert client.post(f"/users/{user}/likes", json={"item_ids": [item]}).is_success
            acknowledged.append((user, item))
            assert items(client.get(f"/users/{user}/recommendations?only={item}")) == []
        except httpx.TransportError:
            if not stop.is_set():
                raise


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def lost(client, acknowledged):
    users = {user for user, _ in acknowledged}
    known = {
        (user, item)
        for user in users
        for item in items(client.get(f"/users/{user}/likes?limit=1000"))
    }
    return set(acknowledged) - known


def test_no_acknowledged_change_is_lost_over_repeated_kills_under_load(start):
    numbers = itertools.count()
    acknowledged = []
    for enough in (20, 45, 90, 110):
        client = start()
        stop = threading.Event()
        assert not lost(client, acknowledged)
        with ThreadPoolExecutor(4) as pool:
            writers = [pool.submit(hammer, client, numbers, acknowledged, stop) for _ in range(4)]
            try:
                wait_for(lambda enough=enough: len(acknowledged) >= enough)
            finally:
                stop.set()
                client.process.kill()
            for writer in writers:
                writer.result()
    assert not lost(start(token=""), acknowledged)


def test_a_new_model_is_swapped_in_under_load_and_a_damaged_one_is_not(
    start, served_path, plain_path
):
    client = start()
    stop = threading.Event()
    acknowledged = []

    def serves(path):
        expected = Recommender.load(path).score("u1", "b1")
        scored = client.post("/scores", json={"user_ids": ["u1"], "item_ids": ["b1"]}).json()
        return scored["scores"] == [pytest.approx(expected)]

    with ThreadPoolExecutor(3) as pool:
        numbers = itertools.count()
        writers = [pool.submit(hammer, client, numbers, acknowledged, stop) for _ in range(3)]
        try:
            wait_for(lambda: len(acknowledged) > 10)
            assert not serves(plain_path)
            shutil.copy(plain_path, served_path)
            wait_for(lambda: serves(plain_path))
            served_path.write_bytes(plain_path.read_bytes()[:9999])
            wait_for(lambda: "damaged" in str(client.get("/model").json()["refused_file"]))
            assert serves(plain_path)
        finally:
            stop.set()
        for writer in writers:
            writer.result()
    assert not lost(client, acknowledged)


def test_requests_that_share_a_batch_get_their_own_answers_and_errors(start, answers):
    client = start(token="")
    users = [f"u{n}" if n % 5 else "nobody" for n in range(100)]
    with ThreadPoolExecutor(16) as pool:
        replies = pool.map(lambda user: client.get(f"/users/{user}/recommendations?k=3"), users)
    for user, reply in zip(users, replies, strict=True):
        assert (
            reply.status_code == 404
            if user == "nobody"
            else items(reply) == ids_of(answers.recommend(user, 3))
        )
