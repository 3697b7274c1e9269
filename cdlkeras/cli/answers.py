"""The commands that ask a model something. They need no Keras."""

import json
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cdlkeras.cli import quiet
from cdlkeras.cli.inputs import list_controls, opened, read_held_out, read_options, read_pairs
from cdlkeras.cli.output import say, show, show_table, write_tables
from cdlkeras.data.dataset import Dataset
from cdlkeras.errors import CDLError
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.recommending.results import LikelyUser, Recommendation, SimilarUser
from cdlkeras.storage.files import require_writable
from cdlkeras.system import progress


def recommend(options: Namespace) -> None:
    """Write lists for known users, for someone new, or for a query."""
    model, controls = _open(options)
    if options.for_user and options.query is None:
        raise CDLError("--for-user goes with --query.")
    if options.user or options.all_users:
        tables = model.recommend_tables(
            options.user,
            options.k,
            fallback=options.fallback,
            thompson=options.thompson,
            seed=options.seed,
            exclude_pairs=options.exclude_pairs,
            reasons=options.reasons,
            columns=options.columns or (),
            **controls,
        )
        write_tables(_with_progress(tables, model, options), options.out)
        return
    if options.exclude_pairs or options.reasons or options.columns:
        raise CDLError("--exclude-pairs, --reasons and --columns go with --user or --all-users.")
    if options.thompson or (options.fallback and not options.liked):
        raise CDLError(
            "--thompson goes with --user or --all-users, and --fallback with --liked too."
        )
    if options.liked:
        entries = model.recommend_from_likes(
            options.liked, options.k, fallback=options.fallback, **controls
        )
    else:
        quiet.start_encoder(model)
        entries = model.recommend_from_text(
            options.query, options.k, user=options.for_user, **controls
        )
    write_tables([_table(model, {"": entries}, options.offset)], options.out)


def _with_progress(
    tables: Iterator[pa.Table], model: Recommender, options: Namespace
) -> Iterator[pa.Table]:
    with model.reading() as state:
        users = len(options.user or state.user_ids)
    with progress("Writing lists", users, "users", shown=options.out is not None) as bar:
        for table in tables:
            yield table
            bar.update(len(table["user_id"].chunk(0).dictionary))


def _table(
    model: Recommender, by_user: dict[str, list[Recommendation]], offset: int | None
) -> pa.Table:
    """Lay out lists with the columns of `recommend_tables`."""
    first_rank = 1 + (offset or 0)
    rows = [
        {"user_id": user, "rank": rank, **entry._asdict()}
        for user, entries in by_user.items()
        for rank, entry in enumerate(entries, first_rank)
    ]
    columns = {
        "user_id": pa.string(),
        "rank": pa.int32(),
        "item_id": pa.string(),
        "score": pa.float32(),
        "std": pa.float32(),
        "title": pa.string(),
    }
    with model.reading() as state:
        if not state.draws:
            del columns["std"]
    return pa.Table.from_pylist(rows, pa.schema(columns))


def similar(options: Namespace) -> None:
    """Write the items nearest to an item or a text."""
    model, controls = _open(options)
    if options.text is not None:
        quiet.start_encoder(model)
    entries = model.similar_items(
        options.item, options.k, text=options.text, user=options.for_user, **controls
    )
    _write_items(model, entries, options)


def goes_with(options: Namespace) -> None:
    """Write what completes a cart."""
    model, controls = _open(options)
    _write_items(model, model.goes_with(options.item, options.k, **controls), options)


def _write_items(model: Recommender, entries: list[Recommendation], options: Namespace) -> None:
    table = _table(model, {"": entries}, options.offset)
    write_tables([table.select(["rank", "item_id", "score", "title"])], options.out)


def likely_users(options: Namespace) -> None:
    """Write the users who are most likely to want an item."""
    model, _ = _open(options)
    _write_users(model.likely_users(options.item, options.k), options.out)


def similar_users(options: Namespace) -> None:
    """Write the users whose taste is nearest to one user's."""
    model, _ = _open(options)
    _write_users(model.similar_users(options.user, options.k), options.out)


def _write_users(users: Sequence[LikelyUser | SimilarUser], out: str | None) -> None:
    columns = {
        "rank": np.arange(1, len(users) + 1),
        "user_id": pa.array([user.user_id for user in users], pa.string()),
        "score": np.array([user.score for user in users], np.float32),
    }
    write_tables([pa.table(columns)], out)


def rerank(options: Namespace) -> None:
    """Write each user's own candidates, best first."""
    model, controls = _open(options)
    candidates = defaultdict(list)
    users, items = read_pairs(options.pairs, options)
    for user, item in zip(users, items, strict=True):
        candidates[user].append(item)
    by_user = model.rerank(candidates, options.k, **controls)
    write_tables([_table(model, by_user, options.offset)], options.out)


def score(options: Namespace) -> None:
    """Write a score for each given pair."""
    model, _ = _open(options)
    if options.pairs is not None and options.user is None and options.item is None:
        users, items = read_pairs(options.pairs, options)
    elif options.pairs is None and options.user and options.item:
        items = options.item
        users = options.user * len(items) if len(options.user) == 1 else options.user
    else:
        raise CDLError("Give the pairs as --pairs FILE, or as --user and --item.")
    scores = pa.array(model.score(users, items, unknown=options.unknown), from_pandas=True)
    write_tables([pa.table({"user_id": users, "item_id": items, "score": scores})], options.out)


def explain(options: Namespace) -> None:
    """Show how a user's likes make up their score for an item."""
    why = opened(options).explain(options.user, options.item)
    if options.json:
        reasons = [reason._asdict() for reason in why.reasons]
        print(json.dumps(why._asdict() | {"reasons": reasons}))
        return
    show(why.summary)
    show(f"Score {why.score:.4f}, for the words: {', '.join(why.words) or '(none)'}\n")
    rows = []
    for reason in why.reasons:
        words = "; ".join(filter(None, [*reason.columns, ", ".join(reason.words)]))
        rows.append((reason.share, reason.item_id, words, ", ".join(reason.terms), reason.title))
    if abs(why.remainder) >= 5e-5:
        rows.append((why.remainder, "", "", "", "(not from any one like)"))
    show_table(["share", "liked item", "words in common", "through", "title"], rows)


def topics(options: Namespace) -> None:
    """Show a user's interests, one a line."""
    for words in opened(options).topics(options.user, options.count):
        show(", ".join(words))


def evaluate(options: Namespace) -> None:
    """Show the model's metrics on held-out likes."""
    model, controls = _open(options)
    if options.items and not options.replay:
        raise CDLError("--items goes with --replay.")
    if options.items:
        reading = read_options(options) | {"tags": None}  # here --tags is a list control
        held_out = Dataset.from_files(options.interactions, options.items, **reading)
        say(held_out.report)
    else:
        held_out = read_held_out(options.interactions, options, options.min_rating)
    metrics = model.evaluate(
        held_out,
        options.k,
        details=options.details,
        replay=options.replay,
        next_order=options.next_order,
        fallback=options.fallback,
        **controls,
    )
    if options.json:
        print(json.dumps(metrics))
    else:
        _show_metrics(metrics, options.k)


def _show_metrics(metrics: dict[str, float], lengths: list[int]) -> None:
    """Show ours in full, and then a row for each baseline or group of users."""
    by_group: dict[str, dict[str, Any]] = defaultdict(dict)
    for name, value in metrics.items():
        group, _, metric = name.rpartition("/")
        by_group[group][metric] = value
    ours = by_group.pop("")
    show_table(["metric", "value"], ours.items())
    if by_group:
        names = [f"{kind}@{k}" for k in lengths for kind in ("recall", "ndcg")]
        rows = [
            [group, values.get("users", "all"), *(values[name] for name in names)]
            for group, values in ({"cdlkeras": ours} | by_group).items()
        ]
        show("")
        show_table(["", "users", *names], rows)


def _open(options: Namespace) -> tuple[Recommender, dict[str, Any]]:
    """Check that the output can be written, and return the model and its list controls."""
    out = getattr(options, "out", None)
    if out is not None:
        require_writable(out)
        if Path(out).resolve() == Path(options.model).resolve():
            raise CDLError("--out would replace the model with a list. Choose another path.")
    model = opened(options)
    with model.reading() as state:
        return model, list_controls(options, state.item_ids)
