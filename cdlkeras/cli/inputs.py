"""From arguments to data sets, id lists and a model's arguments."""

import sys
from argparse import Namespace
from collections.abc import Collection, Iterable, Mapping
from contextlib import redirect_stdout
from dataclasses import fields
from pathlib import Path
from typing import Any

from cdlkeras.cli import quiet
from cdlkeras.cli.output import say
from cdlkeras.data.columns import values
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.formats.textfile import TextFile
from cdlkeras.data.id_pairs import read_id_pairs
from cdlkeras.data.options import ReadOptions, later_options
from cdlkeras.errors import CDLError, examples
from cdlkeras.recommending.controls import CONTROLS
from cdlkeras.recommending.recommender import Recommender

_ITEM_FLAGS = (
    "id_column",
    "date_column",
    "text_columns",
    "tag_columns",
    "number_columns",
    "category_columns",
    "picture_column",
    "tags",
    "tag_names",
    "vectors",
)


def given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Collect those of the named options that have a value."""
    by_name = {name: getattr(options, name, None) for name in names}
    return {name: value for name, value in by_name.items() if value is not None}


def read_options(options: Namespace) -> dict[str, Any]:
    """Collect the flags on how to read files. A switch that is off counts as not given."""
    flags = given(options, (option.name for option in fields(ReadOptions)))
    return {name: value for name, value in flags.items() if value is not False}


def remember(
    options: Namespace, reading: Mapping[str, Any], min_rating: float | None, items: Collection[str]
) -> None:
    """Where no flag says otherwise, read files as a model's own were read."""
    vars(options).update(later_options(reading, min_rating, items) | read_options(options))


def opened(options: Namespace) -> Recommender:
    """Open the model with its journal. The `options` then read files as it does."""
    text_model = getattr(options, "text_model_at", None)
    model = Recommender.load(options.model, text_model=text_model, journal=options.journal or True)
    with model.reading() as state:
        remember(options, state.origin.reading, state.min_rating, state.item_ids)
        options.known_columns = state.catalogue.form.columns
    return model


def read_data(options: Namespace) -> Dataset:
    """Read the likes and the items, from files or from a named data set."""
    if options.dataset is None:
        if options.source or options.data_dir:
            raise CDLError("--source and --data-dir go with --dataset.")
        paths = (options.interactions, options.items, options.vocabulary)
        return Dataset.from_files(*paths, **read_options(options))
    if options.items or options.vocabulary:
        raise CDLError("--dataset brings its own items. Leave out --items and --vocabulary.")
    quiet.import_tensorflow("--dataset")
    places = given(options, ("source", "data_dir"))
    with redirect_stdout(sys.stderr):
        return Dataset.from_tfds(options.dataset, **places, **read_options(options))


def read_held_out(path: str, options: Namespace, min_rating: float | None) -> Dataset:
    """Read likes alone, with the threshold of the training data."""
    reading: dict[str, Any] = {"min_rating": min_rating, "text_columns": "none"}
    reading |= {
        name: value for name, value in read_options(options).items() if name not in _ITEM_FLAGS
    }
    data = Dataset.from_files(path, **reading)
    say(data.report.removesuffix(", 0 words"))
    return data


def read_pairs(path: str, options: Namespace) -> tuple[list[str], list[str]]:
    """Read the user and the item of every row, in order."""
    users, items = read_id_pairs(path, ReadOptions.of(read_options(options)))
    return [users.ids[code] for code in users.codes], [items.ids[code] for code in items.codes]


def list_controls(options: Namespace, items: Iterable[str]) -> dict[str, Any]:
    """Collect the list controls, and read the files of --only and --exclude."""
    controls = given(options, CONTROLS)
    files = given(options, ("only", "exclude"))
    known = set(items if files else ())
    for name, path in files.items():
        controls[name] = read_ids(path, known, "item", controls.get("unknown", "error"))
    return controls


def read_ids(
    path: str, known: Collection[str], kind: str, unknown: str, keep_unknown: bool = False
) -> list[str]:
    """Read a file of ids, one a line. An unknown one that is ignored is left out, unless kept."""
    if Path(path).is_file() and not Path(path).stat().st_size:
        return []
    file = TextFile.read(path)
    ids = []
    for number, line in enumerate(file.lines(), 1):
        spellings = (line, line.strip(), values.clean_id(line.strip().strip('"')))
        known_spellings = [spelling for spelling in spellings if spelling in known]
        if known_spellings:
            ids.append(known_spellings[0])
        elif line.strip() and unknown == "error":
            raise file.error(
                number,
                f"unknown {kind} id {examples([line])}. Known ids look like {examples(known)}. "
                "Remove the line, or give --unknown ignore.",
            )
        elif line.strip() and keep_unknown:
            ids.append(spellings[-1])
    return ids
