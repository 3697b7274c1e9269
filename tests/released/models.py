"""Writes a release's own models and journal, with the answers that they gave at the time.

A release runs this once, and its folder is never written again:
`python -m tests.released.models tests/fixtures/release-VERSION`.
"""

import json
import sys
from pathlib import Path

import keras
import numpy as np
from fastapi.testclient import TestClient

import cdlkeras
from cdlkeras.serving.http.app import create_app
from cdlkeras.serving.http.service import Service

USERS = ("u1", "u7", "eve")
FIXED = {"factors": 8, "b": 0.01, "lambda_u": 3.0, "lambda_v": 1.0}
VECTOR_WIDTH = 5
ITEMS_FOR_LOOKALIKES = 450  # enough for self-tuning to hold some out


def answers_of(model):
    """What a `CDL` or a `Recommender` says, as plain data."""
    has_vectors = model.data.content.vectors is not None
    vectors = {"vectors": np.ones((1, VECTOR_WIDTH))} if has_vectors else {}
    lists = {user: model.recommend(user, 8) for user in USERS}
    lists["a visitor"] = model.recommend_from_likes(["b3", "b4"], 8)
    lists["like b1"] = model.similar_items("b1", 8)
    if model.data.content.attributes.columns:
        lists["a cart"] = model.recommend("u1", 8, cart=["b3"], include_seen=True)
        lists["a range"] = model.recommend("u1", 8, ranges={"price": (1, 3)}, at_most={"brand": 2})
    if len(model.data.item_ids) == ITEMS_FOR_LOOKALIKES:
        lists["without likes"] = model.recommend("u1", 8, exclude=model.data.liked_items())
    return {
        "users": list(model.data.user_ids),
        "items": {name: [item.item_id for item in items] for name, items in lists.items()},
        "scores": [item.score for items in lists.values() for item in items],
        "stds": [item.std for item in lists["u1"]],
        "code": model.encode(["rye and owls"], **vectors)[0].tolist(),
    }


def _timed_log(as_shop=False):
    """Generated likes, in which each reader goes through a series."""
    rng = np.random.default_rng(0)
    rows = []
    for user in range(120):
        first_item = rng.integers(60)
        times = np.sort(rng.integers(100_000, size=8))
        for step, time in enumerate(times):
            rows.append((f"u{user}", f"b{(first_item + step) % 60}", 1_700_000_000 + time))
    likes = dict(zip(("user", "item", "time"), zip(*rows, strict=True), strict=True))
    catalogue = cdlkeras.Dataset.generated(users=10, items=60)
    items = {"item": list(catalogue.item_ids), "title": catalogue.content.titles}
    if as_shop:
        items["brand"] = [f"brand {n % 4}" for n in range(60)]
        items["price"] = [f"${n % 7}.50" for n in range(60)]
        # Likes of nearby moments become orders, and the first ones are bought again.
        rows = [(user, item, time // 30_000 * 30_000) for user, item, time in rows]
        rows += [(user, item, time + 90_000) for user, item, time in rows[::8]]
        likes = dict(zip(likes, zip(*rows, strict=True), strict=True))
    return cdlkeras.Dataset.from_files(likes, items)


def _trained_models():
    data = cdlkeras.Dataset.generated(users=40, items=30)
    vectors = np.random.default_rng(0).normal(size=(30, VECTOR_WIDTH))
    backbone = keras.Sequential([keras.Input((len(data.vocabulary),)), keras.layers.Dense(8)])
    cnn = cdlkeras.layers.CNNEncoder(filters=4, width=4)
    rnn = cdlkeras.layers.RNNEncoder(units=4, width=4)
    joined = cdlkeras.layers.JoinedEncoder(hidden=[4])
    sigmoid = cdlkeras.layers.SDAEEncoder(hidden=[6], sigmoid=True)
    cases = {
        "timed": (cdlkeras.CDL(8), _timed_log()),
        "shop": (cdlkeras.CDL(8), _timed_log(as_shop=True)),
        "lookalikes": (cdlkeras.CDL(8), cdlkeras.Dataset.generated(400, ITEMS_FOR_LOOKALIKES)),
        "sampled": (cdlkeras.CDL(encoder=sigmoid, preset="paper", **FIXED), data),
        "cnn": (cdlkeras.CDL(encoder=cnn, popularity=0.1, **FIXED), data),
        "rnn": (cdlkeras.CDL(encoder=rnn, **FIXED), data),
        "joined": (cdlkeras.CDL(encoder=joined, **FIXED), data.with_vectors(vectors)),
        "sequential": (cdlkeras.CDL(encoder=backbone, reads="bag", **FIXED), data),
    }
    for name, (model, own_data) in cases.items():
        model.fit(own_data, epochs=2, verbose=0)
        if name == "sampled":
            sampling = cdlkeras.callbacks.PosteriorSampling(3, burn_in=1)
            model.fit(own_data, verbose=0, callbacks=[sampling])
        model.update_user("eve", ["b1", "b2"], disliked="b3")
        yield name, model


def _write_journal(model_path):
    """Every kind of change that a server takes, and a holdout's record."""
    service = Service(model_path, Path(f"{model_path}.journal"), True, holdout=0.5)
    headers = {"Authorization": "Bearer token"}
    with TestClient(create_app(service, "token"), "http://localhost", headers=headers) as client:
        events = [
            {"user_id": "u1", "item_id": "loaf", "order_id": "o1", "value": 4.5},
            {"user_id": "u7", "item_id": "b9", "event": "dislike"},
            {"user_id": "eve", "item_id": "b1", "event": "undo"},
            {"user_id": "guest", "item_id": "b20"},
        ]
        shown = ["u1", "u2", "guest"]
        replies = [
            client.put("/items/loaf", json={"text": "Rye at home", "tags": ["sale"]}),
            client.post("/recommendations", json={"user_ids": shown, "fallback": "popular"}),
            client.post("/events", json={"events": events}),
            client.post("/users/guest/merge", json={"into": "eve"}),
            client.delete("/items/b5"),
            client.delete("/users/u2"),
        ]
    for reply in replies:
        reply.raise_for_status()


def write_release(folder):
    folder.mkdir()
    answers = {}
    for name, model in _trained_models():
        model.save(folder / f"{name}.keras")
        answers[name] = answers_of(model) | {"steps": int(model.optimizer.iterations)}
        if name == "timed":
            model.save_weights(folder / "timed.weights.h5")
    _write_journal(folder / "timed.keras")
    answers["journal"] = answers_of(cdlkeras.Recommender.load(folder / "timed.keras", journal=True))
    (folder / "answers.json").write_text(json.dumps(answers) + "\n")


if __name__ == "__main__":
    write_release(Path(sys.argv[1]))
