"""Small models, and slow, obvious versions of the maths to check them against."""

import csv
import io
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import keras
import numpy as np
import pandas as pd

import cdlkeras
from cdlkeras import CDL, Dataset
from cdlkeras.backends import backend
from cdlkeras.evaluation.held_out import HeldOut
from cdlkeras.evaluation.top_k import best

PATIENCE = 1200  # seconds. It only ends a test that hangs, and no machine is that slow
ROOT = Path(__file__).parent.parent
BRANDS = ["Alder", "Birch", "Cedar", "Elm"]
TOKEN = "a test token"
FIXED = {"b": 0.01, "lambda_u": 3.0, "lambda_v": 1.0}


@cache
def catalogue():
    return Dataset.generated(users=300, items=200)


def stream_of_likes():
    """Generate a log. Readers go through series, b10 then b11, or take the hit of the hour."""
    rng = np.random.default_rng(0)
    rows = []
    for user in range(500):
        item = rng.integers(200)
        for time in np.sort(rng.integers(100_000, size=12)):
            next_in_series = (item + 1) % 200
            hit_of_the_hour = time // 1000 * 37 % 200
            any_item = rng.integers(200)
            item = (next_in_series, hit_of_the_hour, any_item)[rng.choice(3, p=[0.5, 0.3, 0.2])]
            rows.append((f"u{user}", f"b{item}", 1_700_000_000 + time))
    items = {"item": list(catalogue().item_ids), "title": catalogue().content.titles}
    return Dataset.from_files(log_table(rows), items)


def generated_shop(items=400, users=500):
    """Generate a shop whose customers keep to a brand and a price level, which no title tells."""
    rng = np.random.default_rng(0)
    brands = rng.integers(len(BRANDS), size=items)
    prices = rng.uniform(5, 2000, items).round(2)
    table = pd.DataFrame(
        {
            "item_id": [f"p{n}" for n in range(items)],
            "title": [f"{rng.choice(['red', 'blue', 'tall'])} lamp x{n}" for n in range(items)],
            "brand": [BRANDS[brand] for brand in brands],
            "price": [f"${price:,.2f}" for price in prices],
            "shelf": rng.choice(list("abcdef"), items),
        }
    )
    suits = brands == rng.integers(len(BRANDS), size=(users, 1))
    suits &= np.abs(prices - rng.uniform(5, 2000, (users, 1))) < 400
    rows, columns = np.nonzero(suits & (rng.random(suits.shape) < 0.4))
    likes = pd.DataFrame({"user_id": rows, "item_id": table.item_id.to_numpy()[columns]})
    return likes, table


def log_table(rows):
    """Turn (user, item, time) rows into the columns that `from_files` takes."""
    users, items, times = zip(*rows, strict=True)
    return {"user": users, "item": items, "time": times}


def small_model(**arguments):
    """One that needs no self-tuning, and whose score is u·v."""
    return CDL(**{"factors": 16, "calibrate": False} | FIXED | arguments)


def dense_equation(weights, fixed, a, b, regularization, prior):
    """One row's normal equation in float64, straight from the paper."""
    fixed = np.asarray(fixed, np.float64)
    confidence = b + (a - b) * np.asarray(weights, np.float64)
    matrix = fixed.T @ np.diag(confidence) @ fixed + regularization * np.eye(fixed.shape[1])
    return matrix, fixed.T @ (confidence * (weights > 0)) + regularization * prior


def dense_solve(weights, fixed, a, b, regularization, priors=None):
    priors = np.zeros((len(weights), fixed.shape[1])) if priors is None else priors
    rows = zip(weights, priors, strict=True)
    return np.array(
        [np.linalg.solve(*dense_equation(w, fixed, a, b, regularization, p)) for w, p in rows]
    )


def user_vectors(model, weights):
    given = model.hyperparameters()
    return dense_solve(
        weights, model.item_factors.numpy(), given["a"], given["b"], given["lambda_u"]
    )


def assert_solved(model):
    """U and V belong to the network as it is now."""
    expected = user_vectors(model, model.data.likes.toarray())
    np.testing.assert_allclose(model.user_factors.numpy(), expected, atol=2e-5)
    assert not model.item_offsets()[model.data.like_counts() == 0].any()


def as_array(values):
    """A tensor of any backend, which may be sparse, as NumPy's dense array."""
    return keras.ops.convert_to_numpy(backend.dense(values))


def gradients_of(loss, weights):
    """The gradients of a function of no arguments, for some of Keras's weights."""

    def of_values(values):
        with keras.StatelessScope(list(zip(weights, values, strict=True))):
            return loss()

    values = [keras.ops.convert_to_tensor(weight.numpy()) for weight in weights]
    return list(map(as_array, backend.with_gradients(of_values, values)[1]))


def ids_of(entries):
    return [entry.item_id for entry in entries]


def write_csv(data, folder):
    """The two files that the command line takes."""
    pairs = zip(*data.likes.nonzero(), strict=True)
    tables = {
        "likes.csv": [
            ("user_id", "item_id"),
            *((data.user_ids[u], data.item_ids[i]) for u, i in pairs),
        ],
        "items.csv": [("item_id", "title"), *zip(data.item_ids, data.content.titles, strict=True)],
    }
    for name, rows in tables.items():
        with (folder / name).open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)
    return folder / "likes.csv", folder / "items.csv"


def start_python(*arguments, cwd=ROOT, **environment):
    """Start a process that imports the same cdlkeras as this one, whatever its folder."""
    inherited = {k: v for k, v in os.environ.items() if k != "TF_CPP_MIN_LOG_LEVEL"}
    inherited["PYTHONSAFEPATH"] = "1"
    inherited["PYTHONPATH"] = str(Path(cdlkeras.__file__).parent.parent)
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=inherited | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
    )


def module_of_tests(name):
    """The arguments with which Python runs a module of `tests`, as `-m` would."""
    script = f"import runpy, sys; sys.path.append({str(ROOT)!r}); runpy.run_module({name!r})"
    return "-c", script


def finish(process, timeout=PATIENCE, status=0):
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == status, err[-3000:]
    return out, err


def run_python(*arguments, **options):
    return finish(start_python(*arguments, **options))


def popularity_metrics(train, test, cutoffs):
    held = HeldOut.of(test, train.user_ids, train.item_ids, k=cutoffs)
    scores = np.where(train.seen[held.users].toarray(), -np.inf, train.like_counts())
    lists, _ = best(scores.astype(np.float32), held.depth)
    return held.means(held.per_user(lambda users: lists[users]))


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text, newline="")))


def standing_after(events):
    """Whether one pair's events, in their order, leave it liked, disliked, or neither (None)."""
    firm = weak = None  # what each sort of event has said
    purchases = plays = 0
    for event in events:
        if event in ("view", "skip"):
            plays = plays + 1 if event == "view" else max(plays - 1, 0)
            weak = plays > 0
            continue
        if event in ("like", "purchase"):
            purchases += 1
        else:
            purchases = max(purchases - 1, 0) if event == "refund" else 0
        firm = None if event == "undo" else purchases > 0
        weak = None
        plays = 0
    return weak if firm is None else firm
