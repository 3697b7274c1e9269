"""Every command's arguments. This imports nothing slow."""

import argparse
from collections.abc import Callable
from functools import partial

from cdlkeras.cli import flags
from cdlkeras.cli.flags import flag
from cdlkeras.cli.usual_help import USUAL_HELP
from cdlkeras.version import __version__

TUNABLE = ("lambda_u", "lambda_v", "lambda_n", "lambda_w", "b", "popularity")
_WITHOUT_MODEL = ("demo", "backtest", "train", "tune", "inspect")
_READING_NEW_TEXT = (
    "recommend",
    "similar",
    "add-items",
    "update-items",
    "serve",
    "retrain",
    "rollback",
    "evaluate",
)


Parser = argparse.ArgumentParser


def build_parser() -> Parser:
    """Make the parser. A command's `handler` names the module and the function that run it."""
    parser = Parser(
        "cdlkeras",
        description="Recommendations from who liked what, and each item's text.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"cdlkeras {__version__}")
    subparsers = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for name, module, add_arguments, summary in _COMMANDS:
        sub = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(handler=f"{module}:{name.replace('-', '_')}")
        _about_the_model(sub, name)
        add_arguments(sub)
        _add_usual_help(sub)
    return parser


def _add_usual_help(sub: Parser) -> None:
    for action in sub._actions:  # noqa: SLF001, since argparse has no public list of them
        action.help = action.help or USUAL_HELP[action.dest]


def _about_the_model(sub: Parser, command: str) -> None:
    """Add the arguments with which a command opens a model."""
    opens_model = command not in _WITHOUT_MODEL
    if command == "restore":  # whose source comes first, as for cp
        sub.add_argument("folder", metavar="FOLDER", help="from `cdlkeras backup`")
    if opens_model:
        sub.add_argument("model", metavar="MODEL", help="a .keras file from `cdlkeras train`")
        summary = "where a server's changes are (default: MODEL.journal), or none"
        sub.add_argument("--journal", metavar="FILE", help=summary)
    if opens_model or command == "train":
        sub.add_argument(
            "--import",
            dest="imports",
            metavar="MODULE",
            action="append",
            help="a module that registers the model's own classes; may be given again",
        )
    if command in _READING_NEW_TEXT:
        summary = "where the model's text model is, if not under its own name"
        sub.add_argument("--text-model", dest="text_model_at", metavar="FOLDER", help=summary)


def _demo(sub: Parser) -> None:
    sub.add_argument("--out", metavar="MODEL.keras", help="keep the model, to serve it")


def _export(sub: Parser) -> None:
    sub.add_argument("folder", metavar="DIR")
    sub.add_argument("--vectors", action="store_true", help="write ids and vectors as Parquet")


def _similar(sub: Parser) -> None:
    subject = sub.add_mutually_exclusive_group(required=True)
    subject.add_argument("--item", metavar="ID")
    subject.add_argument("--text")
    sub.add_argument("--for-user", metavar="ID", help="leave out what this user has had")
    flags.add_list_options(sub)


def _likely_users(sub: Parser) -> None:
    sub.add_argument("--item", metavar="ID", required=True)
    flags.add_list_options(sub, candidates=False)


def _goes_with(sub: Parser) -> None:
    sub.add_argument("--item", metavar="ID", nargs="+", action="extend", required=True)
    flags.add_list_options(sub)


def _similar_users(sub: Parser) -> None:
    sub.add_argument("--user", metavar="ID", required=True)
    flags.add_list_options(sub, candidates=False)


def _explain(sub: Parser) -> None:
    sub.add_argument("--user", metavar="ID", required=True)
    sub.add_argument("--item", metavar="ID", required=True)
    sub.add_argument("--json", action="store_true")


def _topics(sub: Parser) -> None:
    sub.add_argument("--user", metavar="ID", required=True)
    sub.add_argument("--count", type=int, default=3, metavar="N", help="topics (default: 3)")


def _rerank(sub: Parser) -> None:
    sub.add_argument("--pairs", metavar="FILE", required=True, help="a table of users and items")
    sub.add_argument("-k", type=int, metavar="N", help="keep only the best N of each user's")
    flags.add_pair_table(sub)
    flags.add_controls(sub)


def _score(sub: Parser) -> None:
    sub.add_argument("--pairs", metavar="FILE", help="a table of users and items")
    for kind in ("user", "item"):
        sub.add_argument(f"--{kind}", metavar="ID", nargs="+", action="extend")
    flags.add_pair_table(sub)
    flags.add_unknown(sub)


def _changed_model(sub: Parser) -> None:
    sub.add_argument("--out", metavar="MODEL.keras", required=True, help="may be MODEL itself")


def _put_items(sub: Parser) -> None:
    _changed_model(sub)
    flags.add_item_options(sub)
    flags.add_file_options(sub)


def _update_user(sub: Parser) -> None:
    _changed_model(sub)
    sub.add_argument("--user", metavar="ID", required=True)
    sub.add_argument("--liked", metavar="ITEM", nargs="+", action="extend")
    sub.add_argument("--disliked", metavar="ITEM", nargs="+", action="extend", help="or skipped")
    sub.add_argument("--undo", metavar="ITEM", nargs="+", action="extend", help="take these back")
    summary = "or milliseconds, since 1970 (default: now)"
    sub.add_argument("--time", type=float, metavar="SECONDS", help=summary)
    flags.add_counting(sub)
    flags.add_unknown(sub)


def _merge_users(sub: Parser) -> None:
    _changed_model(sub)
    sub.add_argument("--guest", metavar="ID", required=True)
    sub.add_argument("--into", metavar="ID", required=True)


def _update_users(sub: Parser) -> None:
    _changed_model(sub)
    sub.add_argument("--interactions", metavar="FILE", required=True)
    flags.add_interaction_options(sub)
    flags.add_counting(sub)
    flags.add_unknown(sub)


def _remove(sub: Parser, kind: str) -> None:
    _changed_model(sub)
    which = sub.add_mutually_exclusive_group(required=True)
    which.add_argument(f"--{kind}", metavar="ID", nargs="+", action="extend")
    which.add_argument("--file", metavar="FILE", help="of ids, one a line")
    flags.add_unknown(sub)


def _serve(sub: Parser) -> None:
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
    summary = "give this share of the users the popular list, for `cdlkeras lift` to compare with"
    sub.add_argument("--holdout", type=float, default=0.0, metavar="SHARE", help=summary)
    summary = "run `cdlkeras retrain` whenever the model is this old, such as 24h"
    sub.add_argument("--retrain-every", metavar="TIME", help=summary)
    sub.add_argument(
        "--access-log", action="store_true", help="print a line of JSON for each request"
    )


def _retrain(sub: Parser) -> None:
    sub.epilog = "New files are read as the model's first ones were, unless a flag says otherwise."
    sub.add_argument("--interactions", metavar="FILE", help="further likes, or the whole export")
    sub.add_argument("--out", metavar="MODEL.keras", help="default: MODEL itself")
    sub.add_argument("--epochs", type=int, metavar="N")
    sub.add_argument("--force", action="store_true", help="take files that do not seem to fit")
    summary = "keep the old model if the new one is clearly worse, on likes that neither has seen"
    sub.add_argument("--only-if-better", action="store_true", help=summary)
    summary = "list no more the items that have left the table of --items"
    sub.add_argument("--remove-missing-items", action="store_true", help=summary)
    sub.add_argument("--json", action="store_true")
    flags.add_counting(sub)
    flags.add_item_options(sub)
    flags.add_interaction_options(sub)


def _backup(sub: Parser) -> None:
    sub.add_argument("folder", metavar="FOLDER", help="a new one, or an earlier backup to replace")


def _lift(sub: Parser) -> None:
    summary = "write a row for each user as CSV, or as Parquet if it ends so"
    sub.add_argument("--out", metavar="FILE", help=summary)
    sub.add_argument("--json", action="store_true")


def _no_more(_: Parser) -> None:
    """Add nothing, for a command that needs only its model."""


def _train(sub: Parser) -> None:
    sub.add_argument("--out", metavar="MODEL.keras", required=True)
    sub.add_argument("--continue-from", metavar="MODEL", help="train this model further")
    summary = "a server's changes to learn too (default: that MODEL's journal, if any), or none"
    sub.add_argument("--journal", metavar="FILE", help=summary)
    sub.add_argument("--logdir", metavar="DIR", help="write TensorBoard logs")
    sub.add_argument("--verbose", action="store_true", help="show every loss term")
    flags.add_counting(sub)
    flags.add_data_options(sub, required=False)
    model = flags.add_model_options(sub)
    for name in TUNABLE:
        model.add_argument(flag(name), type=float, metavar="X")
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


def _backtest(sub: Parser) -> None:
    summary = "each is a tenth of the likes, or a random split (default: 3)"
    sub.add_argument("--windows", type=int, default=3, metavar="N", help=summary)
    sub.add_argument("--out", metavar="REPORT.html", help="write a report with plots")
    sub.add_argument("--json", action="store_true")
    flags.add_data_options(sub)
    model = flags.add_model_options(sub)
    for name in TUNABLE:
        model.add_argument(flag(name), type=float, metavar="X")


def _tune(sub: Parser) -> None:
    flags.add_data_options(sub)
    flags.add_model_options(sub)
    group = sub.add_argument_group("search")
    for name in TUNABLE:
        group.add_argument(flag(name), type=float, nargs="+", metavar="X", help="values to try")
    group.add_argument("--folds", type=int, default=5, metavar="N")
    group.add_argument("-k", type=int, default=300, metavar="N", help="judge by recall@k (300)")
    group.add_argument("--exhaustive", action="store_true", help="try every combination")
    group.add_argument("--json", action="store_true")


def _recommend(sub: Parser) -> None:
    who = sub.add_mutually_exclusive_group(required=True)
    who.add_argument("--user", metavar="ID", nargs="+", action="extend")
    who.add_argument("--all-users", action="store_true")
    who.add_argument("--liked", metavar="ITEM", nargs="+", action="extend", help="oldest first")
    who.add_argument("--query", metavar="TEXT", help="search the items")
    sub.add_argument("--for-user", metavar="ID", help="whose taste orders equal matches of --query")
    flags.add_list_options(sub)
    sub.add_argument("--fallback", choices=("popular",), help="for unknown users and likes")
    sub.add_argument("--thompson", action="store_true", help="rank by a posterior draw")
    sub.add_argument("--seed", type=int, metavar="N", help="makes --thompson repeatable")
    group = sub.add_argument_group("for a batch, with --user or --all-users")
    summary = "leave out each user's items in these tables, such as last week's lists"
    group.add_argument("--exclude-pairs", metavar="FILE", nargs="+", action="extend", help=summary)
    group.add_argument("--reasons", action="store_true", help="add a sentence on why to each row")
    summary = "add these columns of the item table to each row"
    group.add_argument("--columns", metavar="NAME", nargs="+", action="extend", help=summary)


def _evaluate(sub: Parser) -> None:
    sub.add_argument("--interactions", metavar="FILE", required=True, help="the held-out likes")
    summary = "rank only these ids, one a line; likes of other items count as misses"
    sub.add_argument("--only", metavar="FILE", help=summary)
    sub.add_argument("--fallback", choices=("popular",), help="score new users' lists too")
    sub.add_argument("-k", type=int, nargs="+", default=[10, 50, 300], metavar="N")
    sub.add_argument("--json", action="store_true")
    sub.add_argument(
        "--details", action="store_true", help="add baselines, coverage and users by activity"
    )
    summary = "ask before each held-out visit, and then tell the model of it"
    sub.add_argument("--replay", action="store_true", help=summary)
    summary = "score each user's first held-out order, repeats included"
    sub.add_argument("--next-order", action="store_true", help=summary)
    sub.add_argument("--items", metavar="FILE", help="the text of items that join in a replay")
    flags.add_controls(sub)
    flags.add_interaction_options(sub)


# Each command's name, the module that runs it, what adds its arguments, and its summary.
_COMMANDS: tuple[tuple[str, str, Callable[[Parser], None], str], ...] = (
    ("demo", "demo", _demo, "train on a generated catalogue, and show the results"),
    ("backtest", "backtest", _backtest, "find out whether a model would beat simple methods"),
    ("train", "train", _train, "train a model"),
    ("retrain", "train", _retrain, "train afresh on all that a model and its journal hold"),
    ("rollback", "recovery", _no_more, "bring back the model from before the last retraining"),
    ("backup", "recovery", _backup, "copy a model and its journal, even while it is served"),
    ("restore", "recovery", _no_more, "check a backup, and put it back"),
    ("recommend", "answers", _recommend, "recommend items"),
    ("evaluate", "answers", _evaluate, "score a model on held-out likes"),
    ("export", "change", _export, "write a SavedModel, or the vectors"),
    ("similar", "answers", _similar, "find the items nearest to an item or a text"),
    ("goes-with", "answers", _goes_with, "find what completes a cart"),
    ("similar-users", "answers", _similar_users, "find the users with the nearest taste"),
    ("likely-users", "answers", _likely_users, "find the users most likely to want an item"),
    ("explain", "answers", _explain, "show why a user gets an item's score"),
    ("topics", "answers", _topics, "show a user's interests as lists of words"),
    ("rerank", "answers", _rerank, "order each user's own candidates"),
    ("score", "answers", _score, "score given pairs of a user and an item"),
    ("add-items", "change", _put_items, "add items from their content, with no retraining"),
    ("update-items", "change", _put_items, "change or add items, with no retraining"),
    ("update-user", "change", _update_user, "add likes to a known or new user, with no retraining"),
    ("merge-users", "change", _merge_users, "give all that a guest did to an account"),
    ("update-users", "change", _update_users, "add a table of likes, with no retraining"),
    ("remove-items", "change", partial(_remove, kind="item"), "never list some items again"),
    ("remove-users", "change", partial(_remove, kind="user"), "erase some users"),
    ("serve", "serve", _serve, "answer over HTTP, with a page to look at"),
    ("lift", "lift", _lift, "show what a served model's lists earn, beside a holdout's"),
    ("tune", "tune", _tune, "search for the lambdas by cross-validation"),
    ("inspect", "inspection", flags.add_data_options, "show how data would be read"),
)
