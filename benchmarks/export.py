"""What a filter costs in the SavedModel, on generated factors and tags."""

import tempfile
import time
from argparse import Namespace
from typing import Any

import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from benchmarks.harness import remembered
from benchmarks.results import publish, publish_setup
from cdlkeras import Dataset, Recommender

PAGE = "speed.md"
SIZES = (25_975, 1_000_000)
FACTORS = 200
USERS = 1000
SECONDS = 10
FILTERS = {
    "no filter given": {},
    "100 items excluded": {"exclude": [str(item) for item in range(100)]},
    "a tag that a tenth have": {"tags": ["shelf 3"]},
    "those, and without a tag that a fifth have": {
        "exclude": [str(item) for item in range(100)],
        "tags": ["shelf 3"],
        "exclude_tags": ["sold out"],
    },
}


def generated_recommender(items: int) -> Recommender:
    rng = np.random.default_rng(0)
    likes = sp.random_array((USERS, items), density=20 / items, rng=rng, format="csr")
    is_sold_out = rng.random(items) < 0.2
    tags = [[f"shelf {item % 10}", *["sold out"] * int(is_sold_out[item])] for item in range(items)]
    users, vectors = (rng.standard_normal((rows, FACTORS), np.float32) for rows in likes.shape)
    return Recommender.from_factors(Dataset.from_matrices(likes, tags=tags), users, vectors)


@remembered
def export_times(items: int) -> dict[str, float]:
    """Time each request's median, taking turns, so that a busy moment slows all alike."""
    with tempfile.TemporaryDirectory() as folder:
        generated_recommender(items).export(f"{folder}/1")
        model = tf.saved_model.load(f"{folder}/1")
    asked = {"user_id": tf.constant(["7"]), "k": tf.constant([10])}
    requests: dict[str, tuple[Any, dict[str, tf.Tensor]]] = {
        "plain": (model.signatures["batch_recommend"], asked)
    }
    for name, filters in FILTERS.items():
        names = ("exclude", "only", "tags", "exclude_tags")
        inputs = {key: tf.constant([filters.get(key, [""])]) for key in names}
        requests[name] = (model.signatures["recommend_filtered"], asked | inputs)

    seconds: dict[str, list[float]] = {name: [] for name in requests}
    while sum(seconds["plain"][1:]) < SECONDS / len(requests):
        for name, (signature, inputs) in requests.items():
            start = time.perf_counter()
            signature(**inputs)
            seconds[name].append(time.perf_counter() - start)
    return {name: float(np.median(values)) for name, values in seconds.items()}


def run(options: Namespace) -> None:
    times = [export_times(items) for items in SIZES]
    rows = [["`batch_recommend`", *(f"{1000 * run['plain']:.1f} ms" for run in times)]]
    for name in FILTERS:
        ratios = (f"{run[name] / run['plain']:.2f} times that" for run in times)
        rows.append([f"`recommend_filtered`: {name}", *ratios])
    publish(PAGE, "export", ["one user's top 10", *(f"{items:,} items" for items in SIZES)], rows)
    publish_setup(PAGE, "export", name="export-setup")
