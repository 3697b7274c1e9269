"""The commands that write a trained model again: with a change, or in another form."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import cdlkeras
from cdlkeras.cli import quiet
from cdlkeras.cli.inputs import read_held_out, read_ids, read_options
from cdlkeras.cli.output import say
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.options import ReadOptions
from cdlkeras.data.reading import read_new_items
from cdlkeras.errors import CDLError
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.storage.archive import require_model_path


@contextmanager
def _changing(options: Namespace) -> Iterator[Recommender]:
    require_model_path(options.out)
    place = getattr(options, "text_model_at", None)
    if Path(options.out).resolve() == Path(options.model).resolve():
        with Recommender.editing(options.model, text_model=place) as model:
            yield model
    else:
        yield (model := Recommender.load(options.model, text_model=place))
        model.save(options.out)


def _put_items(options: Namespace, put: Callable[[Recommender, Dataset], None], verb: str) -> None:
    if not (options.items or options.vectors):
        raise CDLError("Give the items with --items or --vectors.")
    with _changing(options) as model:
        with model.reading() as state:
            how = ReadOptions.of(
                read_options(options) | {"known_columns": state.catalogue.form.columns}
            )
        new = Dataset(**read_new_items(options.items, options.vocabulary, how))
        say(new.report)
        quiet.start_encoder(model)
        put(model, new)
    say(f"{verb} {len(new.item_ids):,} item(s), and saved {options.out}")


def add_items(options: Namespace) -> None:
    _put_items(options, Recommender.add_items, "Added")


def update_items(options: Namespace) -> None:
    _put_items(options, Recommender.update_items, "Updated")


def update_user(options: Namespace) -> None:
    if not (options.liked or options.disliked):
        raise CDLError("Give some items with --liked or --disliked.")
    how = {"time": options.time, "add_counts": options.add_counts, "unknown": options.unknown}
    with _changing(options) as model:
        model.update_user(options.user, options.liked or (), disliked=options.disliked or (), **how)
    say(f"Updated user {options.user!r}, and saved {options.out}")


def update_users(options: Namespace) -> None:
    with _changing(options) as model:
        with model.reading() as state:
            likes = read_held_out(options.interactions, options, state.min_rating, state.item_ids)
        model.update_users(likes, add_counts=options.add_counts, unknown=options.unknown)
    say(f"Updated {len(likes.user_ids):,} user(s), and saved {options.out}")


def _remove(options: Namespace, kind: str) -> None:
    with _changing(options) as model:
        with model.reading() as state:
            known = set(state.user_ids if kind == "user" else state.item_ids)
        ids = getattr(options, kind) or read_ids(options.file, known, kind, options.unknown)
        (model.remove_users if kind == "user" else model.remove_items)(ids, unknown=options.unknown)
    say(f"Removed {len(known.intersection(ids)):,} {kind}(s), and saved {options.out}")


def remove_items(options: Namespace) -> None:
    _remove(options, "item")


def remove_users(options: Namespace) -> None:
    _remove(options, "user")
    say(
        "What they taught the item vectors and the network remains until a model is trained afresh."
    )


def export(options: Namespace) -> None:
    if options.vectors:
        say(Recommender.load(options.model).export_vectors(options.folder))
    else:
        quiet.import_tensorflow()
        cdlkeras.load(options.model).export(options.folder)
    say(f"Wrote {options.folder}")
