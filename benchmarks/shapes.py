"""Generated files in the shapes of large data sets. They are for timing."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
import scipy.sparse as sp

from cdlkeras import Dataset

_VOCABULARY = 20_000


class Shape(NamedTuple):
    users: int
    items: int
    pairs: int
    words_an_item: int


CITEULIKE_T = Shape(7_947, 25_975, 134_860, 19)


def write_files(shape: Shape, folder: Path) -> tuple[Path, Path]:
    """Distinct pairs in random order, with log-normal activity and popularity; Zipfian words."""
    rng = np.random.default_rng(0)

    def draws(weights: np.ndarray, count: int) -> np.ndarray:
        counts = rng.multinomial(count, weights / weights.sum())
        return rng.permutation(np.repeat(np.arange(len(weights)), counts))

    activity = rng.lognormal(0, 1, shape.users)
    popularity = rng.lognormal(0, 1.8, shape.items)
    keys = np.arange(shape.users) * shape.items + draws(popularity, shape.users)
    while (missing := shape.pairs - len(keys)) > 0:
        more = draws(activity, missing) * shape.items + draws(popularity, missing)
        keys = np.sort(np.concatenate([keys, more]), kind="stable")
        keys = keys[np.diff(keys, prepend=-1) > 0]
    users, items = np.divmod(rng.permutation(keys), shape.items)

    words = draws(1 / (10 + np.arange(_VOCABULARY)), shape.items * shape.words_an_item)
    spelled = pa.array([f"w{n}" for n in range(_VOCABULARY)]).take(words)
    starts = np.arange(0, len(words) + 1, shape.words_an_item, dtype=np.int32)
    titles = pc.binary_join(pa.ListArray.from_arrays(starts, spelled), " ")
    paths = folder / "likes.csv", folder / "items.csv"
    pyarrow.csv.write_csv(pa.table({"user_id": users, "item_id": items}), paths[0])
    pyarrow.csv.write_csv(pa.table({"item_id": np.arange(shape.items), "title": titles}), paths[1])
    return paths


def with_tastes(users: int, items: int, likes: int, topics: int = 500) -> Dataset:
    """Items have a topic and its words, and users like the popular items of three topics."""
    rng = np.random.default_rng(0)
    words = 8
    topic_of = np.arange(items) * topics // items
    appeal = rng.lognormal(0, 1.5, items).cumsum()
    bounds = np.append(0, appeal)[np.searchsorted(topic_of, np.arange(topics + 1))]
    who = np.arange(likes) % users
    wanted = rng.integers(topics, size=(users, 3))[who, rng.integers(3, size=likes)]
    liked = np.searchsorted(appeal, rng.uniform(bounds[wanted], bounds[wanted + 1])).clip(
        0, items - 1
    )
    rows = np.repeat(np.arange(items), words)
    columns = (topic_of[rows] * _VOCABULARY // topics + rng.zipf(1.3, len(rows))) % _VOCABULARY
    bag = sp.coo_array((np.ones(len(rows), np.float32), (rows, columns)), (items, _VOCABULARY))
    pairs = sp.csr_array((np.ones(likes), (who, liked)), (users, items)) > 0
    return Dataset.from_matrices(pairs, bag, vocabulary=[f"w{n}" for n in range(_VOCABULARY)])


def write_log(users: int, items: int, likes: int, folder: Path) -> tuple[Path, Path]:
    """A year of likes with times, as Parquet. Users like the popular items of three topics."""
    rng = np.random.default_rng(0)
    topics = 200
    topic_of = np.arange(items) * topics // items
    appeal = rng.lognormal(0, 1.2, items).cumsum()
    bounds = np.append(0, appeal)[np.searchsorted(topic_of, np.arange(topics + 1))]
    paths = (folder / "likes.parquet", folder / "items.csv")
    activity = rng.lognormal(0, 0.8, users)
    schema = pa.schema(dict.fromkeys(("user_id", "item_id", "time"), pa.int64()))
    with pyarrow.parquet.ParquetWriter(paths[0], schema) as writer:
        for own in np.array_split(np.arange(users), max(likes // 2_000_000, 1)):
            wanted = likes * len(own) // users
            who = rng.choice(
                len(own), count := int(1.6 * wanted), p=activity[own] / activity[own].sum()
            )
            topic = rng.integers(topics, size=(len(own), 3))[who, rng.integers(3, size=count)]
            liked = np.searchsorted(appeal, rng.uniform(bounds[topic], bounds[topic + 1])).clip(
                0, items - 1
            )
            keys = np.sort(own[who] * items + liked)
            keys = rng.permutation(keys[np.diff(keys, prepend=-1) > 0])[:wanted]
            times = 1_700_000_000 + rng.integers(365 * 86_400, size=len(keys))
            writer.write_table(pa.table([*np.divmod(keys, items), times], schema))
    words = (topic_of[:, None] * _VOCABULARY // topics + rng.zipf(1.3, (items, 8))) % _VOCABULARY
    titles = [" ".join(f"w{word}" for word in own) for own in words.tolist()]
    pyarrow.csv.write_csv(pa.table({"item_id": np.arange(items), "title": titles}), paths[1])
    return paths
