"""The commands that ask a model something."""

import json
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from cdlkeras.cli.inputs import read_item_ids
from cdlkeras.cli.output import show, show_table, write_rows
from cdlkeras.errors import CDLError
from cdlkeras.files import require_writable
from cdlkeras.model import CDL
from cdlkeras.recommender import Recommendation
from cdlkeras.saving import load


def recommend(options: Namespace) -> None:
    model, limits = _open(options)
    lists: Iterable[tuple[str, list[Recommendation]]]
    if options.user or options.all_users:
        how = {"fallback": options.fallback, "thompson": options.thompson, "seed": options.seed}
        lists = model.recommend_each(options.user, options.k, **limits, **how)
    elif options.thompson or options.fallback:
        raise CDLError("--thompson and --fallback go with --user or --all-users.")
    elif options.liked:
        lists = [("", model.recommend_from_likes(options.liked, options.k, **limits))]
    else:
        lists = [("", model.recommend_from_text(options.query, options.k, **limits))]
    with_std = bool(model.posterior.draws())
    header = ["user_id", "rank", "item_id", "score", *["std"] * with_std, "title"]
    rows = (
        (user, rank, item, score, std, title) if with_std else (user, rank, item, score, title)
        for user, found in lists
        for rank, (item, score, title, std) in enumerate(found, 1)
    )
    write_rows(header, rows, options.out)


def similar(options: Namespace) -> None:
    model, limits = _open(options)
    found = model.similar_items(options.item, options.k, text=options.text, **limits)
    rows = ((rank, *item[:3]) for rank, item in enumerate(found, 1))
    write_rows(["rank", "item_id", "score", "title"], rows, options.out)


def likely_users(options: Namespace) -> None:
    found = _open(options)[0].likely_users(options.item, options.k)
    rows = ((rank, *user) for rank, user in enumerate(found, 1))
    write_rows(["rank", "user_id", "score"], rows, options.out)


def explain(options: Namespace) -> None:
    found = load(options.model).explain(options.user, options.item)
    if options.json:
        reasons = [reason._asdict() for reason in found.reasons]
        print(json.dumps(found._asdict() | {"reasons": reasons}))
        return
    show(f"Score {found.score:.4f}, for the words: {', '.join(found.words) or '(none)'}\n")
    rows = [(r.share, r.item_id, ", ".join(r.words), r.title) for r in found.reasons]
    if abs(found.remainder) >= 5e-5:
        rows.append((found.remainder, "", "", "(sampling error)"))
    show_table(["share", "liked item", "words in common", "title"], rows)


def topics(options: Namespace) -> None:
    for words in load(options.model).topics(options.user, options.count):
        show(", ".join(words))


def _open(options: Namespace) -> tuple[CDL, dict[str, Any]]:
    """The model, and its allow and deny lists."""
    if options.out is not None:
        require_writable(options.out)
        if Path(options.out).resolve() == Path(options.model).resolve():
            raise CDLError("--out would replace the model with a list. Choose another path.")
    model = load(options.model)
    names = [name for name in ("only", "exclude") if hasattr(options, name)]
    return model, {n: read_item_ids(getattr(options, n), model.data.item_ids) for n in names}
