"""The flags that several commands share. This imports nothing slow."""

from argparse import ArgumentParser as Parser
from argparse import BooleanOptionalAction
from typing import Any

from cdlkeras.recommending.controls import CONTROLS


def flag(name: str) -> str:
    """Spell an option's name as on the command line."""
    return "--" + name.replace("_", "-")


def add_list_options(sub: Parser, candidates: bool = True) -> None:
    """Add a list's length, its output and, for a list of items, its controls."""
    sub.add_argument("-k", type=int, default=10, metavar="N", help="the list's length (10)")
    if candidates:
        sub.add_argument("--only", metavar="FILE", help="allow only these ids, one a line")
        sub.add_argument("--exclude", metavar="FILE", help="deny these ids, one a line")
        add_controls(sub)
    add_output(sub)


def add_output(sub: Parser) -> None:
    sub.add_argument("--out", metavar="FILE", help="write CSV here, or Parquet if it ends so")


def add_controls(sub: Parser) -> None:
    """Add a flag for every list control."""
    group = sub.add_argument_group("list controls")
    for name in CONTROLS:
        _control(group, name)


def _control(group: Any, name: str) -> None:
    """Add the flag of one list control."""
    control = CONTROLS[name]
    by_kind: dict[str, dict[str, Any]] = {
        "count": {"type": int, "metavar": "N"},
        "share": {"type": float, "metavar": "X"},
        "switch": {"action": "store_true"},
        "tags": {"metavar": "TAG", "nargs": "+", "action": "extend"},
        "items": {"metavar": "ITEM", "nargs": "+", "action": "extend"},
        "rules": {"metavar": control.spelling, "nargs": "+", "action": "extend"},
        "choice": {"choices": control.choices, "default": control.default},
    }
    group.add_argument(flag(name), help=control.help, **by_kind[control.kind])


def add_unknown(group: Any) -> None:
    _control(group, "unknown")


def add_counting(sub: Parser) -> None:
    summary = "add a known pair's count to its old one, instead of replacing it"
    sub.add_argument("--add-counts", action="store_true", help=summary)


def add_pair_table(sub: Parser) -> None:
    """Add what reads a table of users and items, and writes another."""
    for role in ("user", "item"):
        sub.add_argument(f"--{role}-column", metavar="NAME")
    add_file_options(sub)
    add_output(sub)


def add_data_options(sub: Parser, required: bool = True) -> None:
    """Add where the likes and the items come from, and how they are read."""
    group = sub.add_argument_group("data")
    source = group.add_mutually_exclusive_group(required=required)
    source.add_argument("--interactions", metavar="FILE", help="a table, or several in one place")
    source.add_argument("--dataset", metavar="NAME", help="citeulike-a, citeulike-t or a TFDS set")
    group.add_argument("--source", metavar="DIR", help="a local copy of a CiteULike --dataset")
    group.add_argument("--data-dir", metavar="DIR", help="where TFDS keeps prepared sets")
    items = add_item_options(sub)
    items.add_argument("--vocabulary-size", type=int, metavar="N", help="default: 20000")
    add_interaction_options(sub)


def add_item_options(sub: Parser) -> Any:
    """Add how the items are read, and return that group."""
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
    summary = "all columns of numbers or dates to learn from, or none (default: those found)"
    group.add_argument("--number-columns", metavar="NAME", nargs="+", help=summary)
    summary = "likewise, those of categories or of lists of them"
    group.add_argument("--category-columns", metavar="NAME", nargs="+", help=summary)
    summary = "paths of picture files, relative to the table"
    group.add_argument("--picture-column", metavar="NAME", help=summary)
    return group


def add_interaction_options(sub: Parser) -> None:
    """Add how the likes are read."""
    group = sub.add_argument_group(
        "interactions", "A column is a name, a position from 1, or none."
    )
    for role in ("user", "item", "rating", "count", "time", "event", "order", "status"):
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
    summary = "ids that stand for all guests, or for the shop itself; their rows are left out"
    group.add_argument("--not-users", metavar="ID", nargs="+", action="extend", help=summary)
    group.add_argument("--count-repeats", action="store_true", help="repeats add confidence")
    summary = "each user's rows are oldest first, which stands in for times"
    group.add_argument("--ordered", action="store_true", default=None, help=summary)
    group.add_argument("--time-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    add_file_options(group)


def add_file_options(group: Any) -> None:
    """Add what concerns any text file."""
    group.add_argument("--encoding", metavar="NAME", help="of text files that are not Unicode")
    group.add_argument("--delimiter", metavar="CHARACTER", help="if it is not found by itself")
    summary = "leave out malformed rows and report them, instead of stopping"
    group.add_argument("--skip-bad-rows", action="store_true", help=summary)


def add_model_options(sub: Parser) -> Any:
    """Add what describes a new model, and return that group."""
    group = sub.add_argument_group("model")
    group.add_argument("--preset", choices=("default", "paper"))
    group.add_argument("--encoder", choices=("sdae", "cnn", "rnn", "dense", "joined"))
    summary = "a sentence model's name or folder, such as Xenova/all-MiniLM-L6-v2"
    group.add_argument("--text-model", metavar="NAME", help=summary)
    group.add_argument(
        "--query-prefix", metavar="TEXT", help='for the text model, such as "query: "'
    )
    group.add_argument("--passage-prefix", metavar="TEXT", help="and before each item's text")
    summary = "a vision model's name or folder, such as facebook/dinov2-small"
    group.add_argument("--picture-model", metavar="NAME", help=summary)
    summary = "add a linear map of the items' columns to the encoder (default: if they have any)"
    group.add_argument("--use-columns", action=BooleanOptionalAction, help=summary)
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
