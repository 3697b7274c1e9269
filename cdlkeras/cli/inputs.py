"""From arguments to data sets, id lists and a model's arguments."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from contextlib import redirect_stdout
from dataclasses import fields
from pathlib import Path
from typing import Any

from cdlkeras.architecture import ENCODERS
from cdlkeras.cli.output import say
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.ids import Ids
from cdlkeras.data.options import ReadOptions
from cdlkeras.data.textfile import TextFile
from cdlkeras.data.values import clean_id
from cdlkeras.errors import CDLError, examples

_MODEL_FLAGS = ("preset", "encoder", "factors", "depth", "pretrain_epochs", "two_step", "seed")
_PAIR_FLAGS = ("user_column", "item_column", "rating_column", "count_column", "time_column")


def given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def read_options(options: Namespace) -> dict[str, Any]:
    return given(options, (option.name for option in fields(ReadOptions)))


def read_data(options: Namespace, needs_items: bool = True) -> Dataset:
    if options.dataset is None:
        if options.source or options.data_dir:
            raise CDLError("--source and --data-dir go with --dataset.")
        if needs_items and not (options.items or options.vectors):
            raise CDLError("Give the items' text with --items, or their vectors with --vectors.")
        paths = (options.interactions, options.items, options.vocabulary)
        return Dataset.from_files(*paths, **read_options(options))
    if options.items or options.vocabulary:
        raise CDLError("--dataset brings its own items. Leave out --items and --vocabulary.")
    places = given(options, ("source", "data_dir"))
    with redirect_stdout(sys.stderr):
        return Dataset.from_tfds(options.dataset, **places, **read_options(options))


def read_held_out(path: str, options: Namespace, trained: Dataset) -> Dataset:
    """Likes alone, with the threshold of the training data."""
    names = (*_PAIR_FLAGS, "min_rating", "time_format", "encoding")
    data = Dataset.from_files(path, **{"min_rating": trained.min_rating} | given(options, names))
    say(data.report.removesuffix(", 0 words"))
    return data


def read_item_ids(path: str | None, known: Ids) -> list[str] | None:
    """A file of ids, one a line."""
    if path is None:
        return None
    if Path(path).is_file() and not Path(path).stat().st_size:
        return []
    file, ids = TextFile.read(path), []
    for number, line in enumerate(file.lines(), 1):
        spellings = (line, line.strip(), clean_id(line.strip().strip('"')))
        if found := next((spelling for spelling in spellings if spelling in known), None):
            ids.append(found)
        elif line.strip():
            raise file.error(
                number,
                f"unknown item id {examples([line])}. Known ids look like {examples(known)}. "
                "Remove the line, or add the item with add-items.",
            )
    return ids


def model_arguments(options: Namespace) -> dict[str, Any]:
    arguments = given(options, _MODEL_FLAGS)
    if options.vectors and arguments.setdefault("encoder", "dense") != "dense":
        raise CDLError("--vectors are read by the dense encoder only. Leave out --encoder.")
    if options.embeddings:
        if options.encoder not in ("cnn", "rnn"):
            raise CDLError("--embeddings goes with --encoder cnn or --encoder rnn.")
        arguments["encoder"] = ENCODERS[options.encoder](embeddings=options.embeddings)
    return arguments
