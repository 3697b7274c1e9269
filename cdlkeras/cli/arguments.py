"""Every command's arguments. This imports nothing slow."""

import argparse
from collections.abc import Callable
from typing import Any

from cdlkeras.version import __version__

TUNABLE = ("lambda_u", "lambda_v", "lambda_n", "lambda_w", "b", "popularity")
_READING_NEW_TEXT = (
    "recommend",
    "similar",
    "add-items",
    "update-items",
    "serve",
    "retrain",
    "evaluate",
)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "cdlkeras",
        description="Recommendations from who liked what, and each item's text.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"cdlkeras {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    def command(
        name: str, module: str, summary: str, model: bool = True
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(handler=f"{module}:{name.replace('-', '_')}")
        if model:
            sub.add_argument("model", metavar="MODEL", help="a .keras file from `cdlkeras train`")
            summary = "where a server's changes are (default: MODEL.journal), or none"
            sub.add_argument("--journal", metavar="FILE", help=summary)
        if model or name == "train":
            sub.add_argument(
                "--import",
                dest="imports",
                metavar="MODULE",
                action="append",
                help="a module that registers the model's own classes; may be given again",
            )
        if name in _READING_NEW_TEXT:
            summary = "where the model's text model is, if not under its own name"
            sub.add_argument("--text-model", dest="text_model_at", metavar="FOLDER", help=summary)
        return sub

    sub = command(
        "demo", "demo", "train on a generated catalogue, and show the results", model=False
    )
    sub.add_argument("--out", metavar="MODEL.keras", help="keep the model, to serve it")
    _train(command("train", "train", "train a model", model=False))
    _retrain(command("retrain", "train", "train afresh on all that a model and its journal hold"))
    _recommend(command("recommend", "answers", "recommend items"))
    _evaluate(command("evaluate", "answers", "score a model on held-out likes"))

    sub = command("export", "change", "write a SavedModel, or the vectors")
    sub.add_argument("folder", metavar="DIR")
    sub.add_argument("--vectors", action="store_true", help="write ids and vectors as Parquet")

    sub = command("similar", "answers", "find the items nearest to an item or a text")
    subject = sub.add_mutually_exclusive_group(required=True)
    subject.add_argument("--item", metavar="ID")
    subject.add_argument("--text")
    _list_options(sub)

    sub = command("likely-users", "answers", "find the users most likely to want an item")
    sub.add_argument("--item", metavar="ID", required=True)
    _list_options(sub, candidates=False)

    sub = command("explain", "answers", "show why a user gets an item's score")
    sub.add_argument("--user", metavar="ID", required=True)
    sub.add_argument("--item", metavar="ID", required=True)
    sub.add_argument("--json", action="store_true")

    sub = command("topics", "answers", "show a user's interests as lists of words")
    sub.add_argument("--user", metavar="ID", required=True)
    sub.add_argument("--count", type=int, default=3, metavar="N", help="topics (default: 3)")

    sub = command("rerank", "answers", "order each user's own candidates")
    sub.add_argument("--pairs", metavar="FILE", required=True, help="a table of users and items")
    sub.add_argument("-k", type=int, metavar="N", help="keep only the best N of each user's")
    _pair_table(sub)
    _controls(sub)

    sub = command("score", "answers", "score given pairs of a user and an item")
    sub.add_argument("--pairs", metavar="FILE", help="a table of users and items")
    for kind in ("user", "item"):
        sub.add_argument(f"--{kind}", metavar="ID", nargs="+", action="extend")
    _pair_table(sub)
    _unknown(sub)

    _changes(command)
    _serve(command("serve", "serve", "answer over HTTP, with a page to look at"))
    _tune(command("tune", "tune", "search for the lambdas by cross-validation", model=False))
    _data_options(command("inspect", "inspection", "show how data would be read", model=False))
    return parser


def _changes(command: Callable[[str, str, str], argparse.ArgumentParser]) -> None:
    def change(name: str, summary: str) -> argparse.ArgumentParser:
        sub = command(name, "change", summary)
        sub.add_argument("--out", metavar="MODEL.keras", required=True, help="may be MODEL itself")
        return sub

    for sub in (
        change("add-items", "add items from their content, with no retraining"),
        change("update-items", "give items new content, or add them, with no retraining"),
    ):
        _item_options(sub)
        _file_options(sub)

    one = change("update-user", "add likes to a known or new user, with no retraining")
    one.add_argument("--user", metavar="ID", required=True)
    one.add_argument("--liked", metavar="ITEM", nargs="+", action="extend")
    one.add_argument("--disliked", metavar="ITEM", nargs="+", action="extend", help="or skipped")
    one.add_argument("--undo", metavar="ITEM", nargs="+", action="extend", help="take these back")
    summary = "or milliseconds, since 1970 (default: now)"
    one.add_argument("--time", type=float, metavar="SECONDS", help=summary)
    sub = change("merge-users", "give all that a guest did to an account")
    sub.add_argument("--guest", metavar="ID", required=True)
    sub.add_argument("--into", metavar="ID", required=True)
    many = change("update-users", "add a table of likes, with no retraining")
    many.add_argument("--interactions", metavar="FILE", required=True)
    _pair_options(many)
    for sub in (one, many):
        _add_counts(sub)
        _unknown(sub)

    for kind, summary in (("item", "never list some items again"), ("user", "erase some users")):
        sub = change(f"remove-{kind}s", summary)
        which = sub.add_mutually_exclusive_group(required=True)
        which.add_argument(f"--{kind}", metavar="ID", nargs="+", action="extend")
        which.add_argument("--file", metavar="FILE", help="of ids, one a line")
        _unknown(sub)


def _serve(sub: argparse.ArgumentParser) -> None:
    sub.epilog = (
        "Changes need the token in CDLKERAS_TOKEN. With --private, or off loopback, reads need it "
        "too, or that in CDLKERAS_READ_TOKEN."
    )
    sub.add_argument("--host", default="127.0.0.1", help="default: %(default)s")
    sub.add_argument("--port", type=int, default=8000, help="default: %(default)s")
    summary = "approximate search; auto is on from 200,000 items"
    sub.add_argument("--index", choices=("auto", "on", "off"), default="auto", help=summary)
    summary = "a name other than localhost that a proxy on this machine passes on"
    sub.add_argument("--allow-host", metavar="NAME", nargs="+", action="extend", help=summary)
    summary = "reads need a token too, as they should behind a proxy"
    sub.add_argument("--private", action="store_true", help=summary)
    summary = "a site whose pages may call the server, such as https://shop.example"
    sub.add_argument("--cors-origin", metavar="URL", nargs="+", action="extend", help=summary)
    sub.add_argument(
        "--prefix", default="", metavar="PATH", help="serve under a path, such as /recs"
    )
    sub.add_argument("--workers", type=int, default=1, metavar="N", help="processes (default: 1)")
    summary = "run `cdlkeras retrain` whenever the model is this old, such as 24h"
    sub.add_argument("--retrain-every", metavar="TIME", help=summary)
    sub.add_argument(
        "--access-log", action="store_true", help="print a line of JSON for each request"
    )


def _retrain(sub: argparse.ArgumentParser) -> None:
    sub.epilog = "New files are read as the model's first ones were, unless a flag says otherwise."
    sub.add_argument("--interactions", metavar="FILE", help="further likes, or the whole export")
    sub.add_argument("--out", metavar="MODEL.keras", help="default: MODEL itself")
    sub.add_argument("--epochs", type=int, metavar="N")
    _add_counts(sub)
    _item_options(sub)
    _pair_options(sub)


def _train(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--out", metavar="MODEL.keras", required=True)
    sub.add_argument("--continue-from", metavar="MODEL", help="train this model further")
    summary = "a server's changes to learn too (default: that MODEL's journal, if any), or none"
    sub.add_argument("--journal", metavar="FILE", help=summary)
    sub.add_argument("--logdir", metavar="DIR", help="write TensorBoard logs")
    sub.add_argument("--verbose", action="store_true", help="show every loss term")
    _add_counts(sub)
    _data_options(sub, required=False)
    model = _model_options(sub)
    for name in TUNABLE:
        model.add_argument(f"--{name.replace('_', '-')}", type=float, metavar="X")
    model.add_argument("--batch-size", type=int, metavar="N")
    model.add_argument("--learning-rate", type=float, metavar="X")
    model.add_argument("--mixed-precision", choices=("mixed_float16", "mixed_bfloat16"))
    model.add_argument("--all-gpus", action="store_true", help="use every GPU of this machine")

    group = sub.add_argument_group("validation")
    held_out = group.add_mutually_exclusive_group()
    held_out.add_argument("--validation", metavar="FILE", help="held-out likes to score each epoch")
    held_out.add_argument("--validation-fraction", type=float, metavar="X", help="or hold some out")
    group.add_argument("--split-by", choices=("user", "item", "time"), default="user")
    group.add_argument(
        "--validation-users", type=int, default=5000, metavar="N", help="score at most N (5000)"
    )

    group = sub.add_argument_group("posterior sampling")
    group.add_argument("--samples", type=int, metavar="N", help="draws to take after the MAP fit")
    group.add_argument("--burn-in", type=int, metavar="N")
    group.add_argument("--thin", type=int, metavar="N")
    group.add_argument("--temperature", type=float, metavar="X", help="default: 0.001")
    group.add_argument("--lambda-s", type=float, metavar="X", help="default: infinity")


def _tune(sub: argparse.ArgumentParser) -> None:
    _data_options(sub)
    _model_options(sub)
    group = sub.add_argument_group("search")
    for name in TUNABLE:
        flag = f"--{name.replace('_', '-')}"
        group.add_argument(flag, type=float, nargs="+", metavar="X", help="values to try")
    group.add_argument("--folds", type=int, default=5, metavar="N")
    group.add_argument("-k", type=int, default=300, metavar="N", help="judge by recall@k (300)")
    group.add_argument("--exhaustive", action="store_true", help="try every combination")
    group.add_argument("--json", action="store_true")


def _recommend(sub: argparse.ArgumentParser) -> None:
    who = sub.add_mutually_exclusive_group(required=True)
    who.add_argument("--user", metavar="ID", nargs="+", action="extend")
    who.add_argument("--all-users", action="store_true")
    who.add_argument("--liked", metavar="ITEM", nargs="+", action="extend", help="oldest first")
    who.add_argument("--query", metavar="TEXT", help="search the items")
    sub.add_argument("--for-user", metavar="ID", help="whose taste orders equal matches of --query")
    _list_options(sub)
    sub.add_argument("--fallback", choices=("popular",), help="for unknown users and likes")
    sub.add_argument("--thompson", action="store_true", help="rank by a posterior draw")
    sub.add_argument("--seed", type=int, metavar="N", help="makes --thompson repeatable")


def _evaluate(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--interactions", metavar="FILE", required=True, help="the held-out likes")
    sub.add_argument("--only", metavar="FILE", help="rank only these ids, one a line")
    sub.add_argument("-k", type=int, nargs="+", default=[10, 50, 300], metavar="N")
    sub.add_argument("--json", action="store_true")
    sub.add_argument(
        "--details", action="store_true", help="add baselines, coverage and users by activity"
    )
    summary = "ask before each held-out visit, and then tell the model of it"
    sub.add_argument("--replay", action="store_true", help=summary)
    sub.add_argument("--items", metavar="FILE", help="the text of items that join in a replay")
    _controls(sub)
    _pair_options(sub)


def _list_options(sub: argparse.ArgumentParser, candidates: bool = True) -> None:
    sub.add_argument("-k", type=int, default=10, metavar="N", help="the list's length (10)")
    if candidates:
        sub.add_argument("--only", metavar="FILE", help="allow only these ids, one a line")
        sub.add_argument("--exclude", metavar="FILE", help="deny these ids, one a line")
        _controls(sub)
    _out(sub)


def _out(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--out", metavar="FILE", help="write CSV here, or Parquet if it ends so")


def _controls(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group("list controls")
    tags: dict[str, Any] = {"metavar": "TAG", "nargs": "+", "action": "extend"}
    group.add_argument("--tags", **tags, help="allow only items with any of these")
    group.add_argument("--all-tags", **tags, help="allow only items with all of these")
    group.add_argument("--offset", type=int, metavar="N", help="skip so many entries, for paging")
    group.add_argument("--exclude-tags", **tags, help="deny items with any of these")
    group.add_argument("--include-seen", action="store_true", help="list liked items again")
    group.add_argument(
        "--new-share", type=float, metavar="X", help="of slots for new items, 0 to 1"
    )
    group.add_argument("--diversity", type=float, metavar="X", help="0 to 1; try 0.3")
    _unknown(group)


def _unknown(group: Any) -> None:
    choices = ("error", "ignore")
    group.add_argument("--unknown", choices=choices, default="error", help="what unknown ids cause")


def _add_counts(sub: argparse.ArgumentParser) -> None:
    summary = "add a known pair's count to its old one, instead of replacing it"
    sub.add_argument("--add-counts", action="store_true", help=summary)


def _pair_table(sub: argparse.ArgumentParser) -> None:
    for role in ("user", "item"):
        sub.add_argument(f"--{role}-column", metavar="NAME")
    _file_options(sub)
    _out(sub)


def _data_options(sub: argparse.ArgumentParser, required: bool = True) -> None:
    group = sub.add_argument_group("data")
    source = group.add_mutually_exclusive_group(required=required)
    source.add_argument("--interactions", metavar="FILE", help="a table, or several in one place")
    source.add_argument("--dataset", metavar="NAME", help="citeulike-a, citeulike-t or a TFDS set")
    group.add_argument("--source", metavar="DIR", help="a local copy of a CiteULike --dataset")
    group.add_argument("--data-dir", metavar="DIR", help="where TFDS keeps prepared sets")
    items = _item_options(sub)
    items.add_argument("--vocabulary-size", type=int, metavar="N", help="default: 20000")
    _pair_options(sub)


def _item_options(sub: argparse.ArgumentParser) -> Any:
    group = sub.add_argument_group("items")
    group.add_argument("--items", metavar="FILE", help="a table of ids and text, or a mult.dat")
    group.add_argument("--vocabulary", metavar="FILE", help="a mult.dat's words, one a line")
    group.add_argument("--vectors", metavar="FILE", help="precomputed vectors: .npy or Parquet")
    group.add_argument("--tags", metavar="FILE", help="(item, tag) rows, or CiteULike tag lists")
    group.add_argument("--tag-names", metavar="FILE", help="CiteULike's tags.dat")
    group.add_argument("--id-column", metavar="NAME")
    summary = "add N to the item table's ids, if the files count from different numbers"
    group.add_argument("--id-offset", type=int, metavar="N", help=summary)
    group.add_argument("--date-column", metavar="NAME", help="when each item appeared")
    group.add_argument("--text-columns", metavar="NAME", nargs="+")
    group.add_argument("--tag-columns", metavar="NAME", nargs="+")
    return group


def _pair_options(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group(
        "interactions", "A column is a name, a position from 1, or none."
    )
    for role in ("user", "item", "rating", "count", "time", "event", "status"):
        group.add_argument(f"--{role}-column", metavar="NAME")
    group.add_argument(
        "--min-rating",
        type=float,
        metavar="X",
        help="the least like (default: the top fifth of the scale)",
    )
    summary = "such as purchase=5 view=1; 0 passes over an event, and -1 makes it a dislike"
    group.add_argument("--events", metavar="NAME=WEIGHT", nargs="+", action="extend", help=summary)
    summary = "what a row with a blank rating, or 0 or -1 for none, means (default: seen)"
    group.add_argument("--unrated", choices=("like", "seen"), help=summary)
    group.add_argument("--count-repeats", action="store_true", help="repeats add confidence")
    summary = "each user's rows are oldest first, which stands in for times"
    group.add_argument("--ordered", action="store_true", default=None, help=summary)
    group.add_argument("--time-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    _file_options(group)


def _file_options(group: Any) -> None:
    group.add_argument("--encoding", metavar="NAME", help="of text files that are not Unicode")
    group.add_argument("--delimiter", metavar="CHARACTER", help="if it is not found by itself")
    summary = "leave out malformed rows and report them, instead of stopping"
    group.add_argument("--skip-bad-rows", action="store_true", help=summary)


def _model_options(sub: argparse.ArgumentParser) -> Any:
    group = sub.add_argument_group("model")
    group.add_argument("--preset", choices=("default", "paper"))
    group.add_argument("--encoder", choices=("sdae", "cnn", "rnn", "dense", "joined"))
    summary = "a sentence model's name or folder, such as Xenova/all-MiniLM-L6-v2"
    group.add_argument("--text-model", metavar="NAME", help=summary)
    group.add_argument(
        "--query-prefix", metavar="TEXT", help='for the text model, such as "query: "'
    )
    group.add_argument("--passage-prefix", metavar="TEXT", help="and before each item's text")
    group.add_argument("--embeddings", metavar="FILE", help="GloVe or word2vec, for cnn and rnn")
    group.add_argument("--factors", type=int, metavar="K")
    group.add_argument("--depth", type=int, metavar="N", help="the layers of the sdae encoder")
    group.add_argument("--pretrain-epochs", type=int, metavar="N")
    summary = "score by the factors alone, without popularity, time or newness"
    group.add_argument(
        "--no-calibration", dest="calibrate", action="store_false", default=None, help=summary
    )
    group.add_argument("--two-step", action="store_true", default=None)
    group.add_argument("--epochs", type=int, metavar="N")
    group.add_argument("--seed", type=int, metavar="N", help="default: 0")
    return group
