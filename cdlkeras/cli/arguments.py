"""Every command's arguments. This imports nothing slow."""

import argparse
from typing import Any

from cdlkeras import __version__

TUNABLE = ("lambda_u", "lambda_v", "lambda_n", "lambda_w", "b", "popularity")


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
        return sub

    command("demo", "demo", "train on a generated catalogue, and show the results", model=False)
    _train(command("train", "train", "train a model", model=False))
    _recommend(command("recommend", "answers", "recommend items"))
    _evaluate(command("evaluate", "measure", "score a model on held-out likes"))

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

    sub = command("add-items", "change", "add items from their content, with no retraining")
    _item_options(sub)
    _encoding(sub)
    _changed_model(sub)

    sub = command("update-user", "change", "add likes to a known or new user, with no retraining")
    sub.add_argument("--user", metavar="ID", required=True)
    sub.add_argument("--liked", metavar="ITEM", nargs="+", action="extend", required=True)
    _changed_model(sub)

    _tune(command("tune", "measure", "search for the lambdas by cross-validation", model=False))
    _data_options(command("inspect", "measure", "show how data would be read", model=False))
    return parser


def _train(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--out", metavar="MODEL.keras", required=True)
    sub.add_argument("--continue-from", metavar="MODEL", help="train this model further")
    sub.add_argument("--logdir", metavar="DIR", help="write TensorBoard logs")
    _data_options(sub)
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
    who.add_argument("--liked", metavar="ITEM", nargs="+", action="extend", help="for someone new")
    who.add_argument("--query", metavar="TEXT", help="for someone who wants this")
    _list_options(sub)
    sub.add_argument("--fallback", choices=("popular",), help="for unknown users")
    sub.add_argument("--thompson", action="store_true", help="rank by a posterior draw")
    sub.add_argument("--seed", type=int, metavar="N", help="makes --thompson repeatable")


def _evaluate(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--interactions", metavar="FILE", required=True, help="the held-out likes")
    sub.add_argument("--only", metavar="FILE", help="rank only these ids, one a line")
    sub.add_argument("-k", type=int, nargs="+", default=[10, 50, 300], metavar="N")
    sub.add_argument("--json", action="store_true")
    _pair_options(sub)


def _list_options(sub: argparse.ArgumentParser, candidates: bool = True) -> None:
    sub.add_argument("-k", type=int, default=10, metavar="N", help="the list's length (10)")
    if candidates:
        sub.add_argument("--only", metavar="FILE", help="allow only these ids, one a line")
        sub.add_argument("--exclude", metavar="FILE", help="deny these ids, one a line")
    sub.add_argument("--out", metavar="FILE", help="write CSV here")


def _changed_model(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--out", metavar="MODEL.keras", required=True, help="may be MODEL itself")


def _data_options(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group("data")
    source = group.add_mutually_exclusive_group(required=True)
    source.add_argument("--interactions", metavar="FILE", help="a table, or a CiteULike users file")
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
    group.add_argument("--text-columns", metavar="NAME", nargs="+")
    group.add_argument("--tag-columns", metavar="NAME", nargs="+")
    return group


def _pair_options(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group(
        "interactions", "A column is a name, a position from 1, or none."
    )
    for role in ("user", "item", "rating", "count", "time"):
        group.add_argument(f"--{role}-column", metavar="NAME")
    group.add_argument(
        "--min-rating", type=float, metavar="X", help="the least like (default: 0.8 of the highest)"
    )
    group.add_argument("--count-repeats", action="store_true", help="repeats add confidence")
    group.add_argument("--time-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    _encoding(group)


def _encoding(group: Any) -> None:
    group.add_argument("--encoding", metavar="NAME", help="of text files that are not Unicode")


def _model_options(sub: argparse.ArgumentParser) -> Any:
    group = sub.add_argument_group("model")
    group.add_argument("--preset", choices=("default", "paper"))
    group.add_argument("--encoder", choices=("sdae", "cnn", "rnn", "dense"))
    group.add_argument("--embeddings", metavar="FILE", help="GloVe or word2vec, for cnn and rnn")
    group.add_argument("--factors", type=int, metavar="K")
    group.add_argument("--depth", type=int, metavar="N", help="the layers of the sdae encoder")
    group.add_argument("--pretrain-epochs", type=int, metavar="N")
    group.add_argument("--two-step", action="store_true", default=None)
    group.add_argument("--epochs", type=int, metavar="N")
    group.add_argument("--seed", type=int, metavar="N", help="default: 0")
    return group
