"""The commands that ask a model something. They need no TensorFlow."""

import json
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cdlkeras.cli import quiet
from cdlkeras.cli.inputs import list_controls, opened, read_held_out, read_options, read_pairs
from cdlkeras.cli.output import say, show, show_table, write_tables
from cdlkeras.data.dataset import Dataset
from cdlkeras.errors import CDLError
from cdlkeras.recommending.lists import Recommendation
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.storage.files import require_writable
from cdlkeras.system import progress


def recommend(options: Namespace) -> None:
    model, limits = _open(options)
    if options.for_user and options.query is None:
        raise CDLError("--for-user goes with --query.")
    if options.user or options.all_users:
        how = {"fallback": options.fallback, "thompson": options.thompson, "seed": options.seed}
        tables = model.recommend_tables(options.user, options.k, **limits, **how)
        write_tables(_counted(tables, model, options), options.out)
        return
    if options.thompson or (options.fallback and not options.liked):
        raise CDLError(
            "--thompson goes with --user or --all-users, and --fallback with --liked too."
        )
    if options.liked:
        how = {"fallback": options.fallback}
        found = model.recommend_from_likes(options.liked, options.k, **limits, **how)
    else:
        quiet.start_encoder(model)
        found = model.recommend_from_text(options.query, options.k, user=options.for_user, **limits)
    write_tables([_table(model, [("", found)], options.offset)], options.out)


def _counted(
    tables: Iterator[pa.Table], model: Recommender, options: Namespace
) -> Iterator[pa.Table]:
    with model.reading() as state:
        users = len(options.user or state.user_ids)
    with progress("Writing lists", users, "users", shown=options.out is not None) as bar:
        for table in tables:
            yield table
            bar.update(len(table["user_id"].chunk(0).dictionary))


def _table(
    model: Recommender, lists: Iterable[tuple[str, list[Recommendation]]], offset: int | None
) -> pa.Table:
    rows = [
        {"user_id": user, "rank": rank, **item._asdict()}
        for user, found in lists
        for rank, item in enumerate(found, 1 + (offset or 0))
    ]
    with model.reading() as state:
        numbers = dict.fromkeys(["score", "std"] if state.draws else ["score"], pa.float32())
    text = pa.string()
    columns = {"user_id": text, "rank": pa.int32(), "item_id": text, **numbers, "title": text}
    return pa.Table.from_pylist(rows, pa.schema(columns))


def similar(options: Namespace) -> None:
    model, limits = _open(options)
    if options.text is not None:
        quiet.start_encoder(model)
    found = model.similar_items(options.item, options.k, text=options.text, **limits)
    columns = ["rank", "item_id", "score", "title"]
    write_tables([_table(model, [("", found)], options.offset).select(columns)], options.out)


def likely_users(options: Namespace) -> None:
    found = _open(options)[0].likely_users(options.item, options.k)
    columns = {
        "rank": np.arange(1, len(found) + 1),
        "user_id": pa.array([user.user_id for user in found], pa.string()),
        "score": np.array([user.score for user in found], np.float32),
    }
    write_tables([pa.table(columns)], options.out)


def rerank(options: Namespace) -> None:
    (model, limits), candidates = _open(options), defaultdict(list)
    for user, item in zip(*read_pairs(options.pairs, options), strict=True):
        candidates[user].append(item)
    write_tables(
        [_table(model, model.rerank(candidates, options.k, **limits).items(), options.offset)],
        options.out,
    )


def score(options: Namespace) -> None:
    model = _open(options)[0]
    if (options.pairs is None) == (options.item is None) or (options.user is None) != (
        options.item is None
    ):
        raise CDLError("Give the pairs as --pairs FILE, or as --user and --item.")
    if options.pairs is None:
        users = options.user * (len(options.item) if len(options.user) == 1 else 1)
        items = options.item
    else:
        users, items = read_pairs(options.pairs, options)
    scores = pa.array(model.score(users, items, unknown=options.unknown), from_pandas=True)
    write_tables([pa.table({"user_id": users, "item_id": items, "score": scores})], options.out)


def explain(options: Namespace) -> None:
    found = opened(options).explain(options.user, options.item)
    if options.json:
        reasons = [reason._asdict() for reason in found.reasons]
        print(json.dumps(found._asdict() | {"reasons": reasons}))
        return
    show(f"Score {found.score:.4f}, for the words: {', '.join(found.words) or '(none)'}\n")
    rows = [
        (r.share, r.item_id, ", ".join(r.words), ", ".join(r.terms), r.title) for r in found.reasons
    ]
    if abs(found.remainder) >= 5e-5:
        rows.append((found.remainder, "", "", "", "(not from any one like)"))
    show_table(["share", "liked item", "words in common", "through", "title"], rows)


def topics(options: Namespace) -> None:
    for words in opened(options).topics(options.user, options.count):
        show(", ".join(words))


def evaluate(options: Namespace) -> None:
    model, limits = _open(options)
    if options.items and not options.replay:
        raise CDLError("--items goes with --replay.")
    if options.items:
        how = read_options(options) | {"tags": None}
        say((held_out := Dataset.from_files(options.interactions, options.items, **how)).report)
    else:
        held_out = read_held_out(options.interactions, options, options.min_rating)
    metrics = model.evaluate(
        held_out, options.k, details=options.details, replay=options.replay, **limits
    )
    if options.json:
        print(json.dumps(metrics))
        return
    parts: dict[str, dict[str, Any]] = defaultdict(dict)
    for name, value in metrics.items():
        part, _, metric = name.rpartition("/")
        parts[part][metric] = value
    show_table(["metric", "value"], (ours := parts.pop("")).items())
    if parts:
        names = [f"{kind}@{k}" for k in options.k for kind in ("recall", "ndcg")]
        rows = [
            [part, own.get("users", "all"), *(own[name] for name in names)]
            for part, own in ({"cdlkeras": ours} | parts).items()
        ]
        show("")
        show_table(["", "users", *names], rows)


def _open(options: Namespace) -> tuple[Recommender, dict[str, Any]]:
    """The model, and the controls of its lists."""
    if (out := getattr(options, "out", None)) is not None:
        require_writable(out)
        if Path(out).resolve() == Path(options.model).resolve():
            raise CDLError("--out would replace the model with a list. Choose another path.")
    model = opened(options)
    with model.reading() as state:
        return model, list_controls(options, state.item_ids)
