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
from cdlkeras.data.content import compact

_VOCABULARY = 20_000


class Shape(NamedTuple):
    users: int
    items: int
    pairs: int
    words_an_item: int


CITEULIKE_T = Shape(7_947, 25_975, 134_860, 19)


def _draws(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    counts = rng.multinomial(count, weights / weights.sum())
    return rng.permutation(np.repeat(np.arange(len(weights)), counts))


def _distinct_pairs(users: int, items: int, pairs: int, rng: np.random.Generator) -> np.ndarray:
    """Number some pairs as user x items + item, with log-normal activity and popularity."""
    activity = rng.lognormal(0, 1, users)
    popularity = rng.lognormal(0, 1.8, items)
    keys = np.arange(users) * items + _draws(popularity, users, rng)
    while (missing := pairs - len(keys)) > 0:
        more = _draws(activity, missing, rng) * items + _draws(popularity, missing, rng)
        keys = np.sort(np.concatenate([keys, more]), kind="stable")
        keys = keys[np.diff(keys, prepend=-1) > 0]
    return keys


def with_likes(users: int, items: int, likes: int) -> sp.csr_array:
    """Exactly so many likes, `[users, items]`."""
    keys = _distinct_pairs(users, items, likes, np.random.default_rng(0))
    return compact(sp.coo_array((np.ones(likes), np.divmod(keys, items)), (users, items)))


def write_files(shape: Shape, folder: Path) -> tuple[Path, Path]:
    """Distinct pairs in random order, and Zipfian words."""
    rng = np.random.default_rng(0)
    users, items = np.divmod(rng.permutation(_distinct_pairs(*shape[:3], rng)), shape.items)

    words = _draws(1 / (10 + np.arange(_VOCABULARY)), shape.items * shape.words_an_item, rng)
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
