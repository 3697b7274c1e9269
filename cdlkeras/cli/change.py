"""The commands that write a trained model again: with a change, or in another form."""

from argparse import Namespace
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from cdlkeras.cli import quiet
from cdlkeras.cli.inputs import opened, read_held_out, read_ids, read_options
from cdlkeras.cli.output import say
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import digest
from cdlkeras.data.options import ReadOptions
from cdlkeras.data.reading import read_new_items
from cdlkeras.errors import CDLError
from cdlkeras.recommending import changes
from cdlkeras.recommending.controls import Unknown
from cdlkeras.recommending.erasing import changing_files_of
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.recommending.state import State
from cdlkeras.storage.archive import require_model_path
from cdlkeras.storage.changes import Change
from cdlkeras.storage.files import locked


@contextmanager
def _changing(options: Namespace) -> Iterator[Recommender]:
    """Open the model, and save it if the block succeeds. Other commands wait meanwhile."""
    require_model_path(options.out)
    with locked(options.out), changing_files_of(options.out):
        model = opened(options)
        yield model
        model.save(options.out)


def _put_items(options: Namespace, put: Callable[[Recommender, Dataset], None], verb: str) -> None:
    if not (options.items or options.vectors):
        raise CDLError("Give the items with --items or --vectors.")
    with _changing(options) as model:
        reading = ReadOptions.of(read_options(options))
        new = Dataset(**read_new_items(options.items, options.vocabulary, reading))
        say(new.report)
        quiet.start_encoder(model)
        put(model, new)
    say(f"{verb} {len(new.item_ids):,} item(s), and saved {options.out}")


def add_items(options: Namespace) -> None:
    """Add the items of a file."""
    _put_items(options, Recommender.add_items, "Added")


def update_items(options: Namespace) -> None:
    """Add or change the items of a file."""
    _put_items(options, Recommender.update_items, "Updated")


def update_user(options: Namespace) -> None:
    """Tell the model what one user did."""
    if not (options.liked or options.disliked or options.undo):
        raise CDLError("Give some items with --liked, --disliked or --undo.")
    with _changing(options) as model:
        model.update_user(
            options.user,
            options.liked,
            disliked=options.disliked,
            undo=options.undo,
            time=options.time,
            add_counts=options.add_counts,
            unknown=options.unknown,
        )
    say(f"Updated user {options.user!r}, and saved {options.out}")


def update_users(options: Namespace) -> None:
    """Tell the model of a table of likes."""
    with _changing(options) as model:
        likes = read_held_out(options.interactions, options, options.min_rating)
        model.update_users(likes, add_counts=options.add_counts, unknown=options.unknown)
    say(f"Updated {len(likes.user_ids):,} user(s), and saved {options.out}")


def merge_users(options: Namespace) -> None:
    """Give all that a guest did to an account."""
    with _changing(options) as model:
        model.merge_users(options.guest, options.into)
    say(f"Merged {options.guest!r} into {options.into!r}, and saved {options.out}")


def _remove(options: Namespace, kind: str) -> None:
    with _changing(options) as model, changing_files_of(options.out) as commit:
        with model.reading() as state:
            known = set(state.user_ids if kind == "user" else state.item_ids)
            # An erasure can be repeated, since an earlier one may have been stopped half way.
            findable = _OrErased(known, state.users.erased) if kind == "user" else known
        ids = getattr(options, kind) or read_ids(
            options.file, findable, kind, options.unknown, keep_unknown=kind == "user"
        )
        change = model.intake.make(lambda state: _removal(state, kind, ids, options.unknown))
        # In place, the journal is told too, so that no older model brings them back.
        if model.intake.journal and Path(options.out).resolve() == Path(options.model).resolve():
            commit.append(model.intake.journal, change)
    say(f"Removed {len(known.intersection(ids)):,} {kind}(s), and saved {options.out}")
    strangers = set(ids) - known
    if strangers and kind == "user":
        say(f"Recorded the erasure of {len(strangers):,} user(s) that the model does not have.")


class _OrErased(set[str]):
    """Some users, among whom those who were erased are found too."""

    def __init__(self, users: set[str], erased: Collection[int]) -> None:
        super().__init__(users)
        self._erased = erased

    def __contains__(self, user: object) -> bool:
        return super().__contains__(user) or digest(str(user)) in self._erased


def _removal(state: State, kind: str, ids: list[str], unknown: Unknown) -> Change:
    if kind == "item":
        return changes.removals(state, ids, unknown)
    never_erased = [user for user in ids if digest(user) not in state.users.erased]
    changes.erasures(state, never_erased, unknown)  # refuses an unknown one
    return Change(erasures=changes.erasures(state, ids, "ignore"))


def remove_items(options: Namespace) -> None:
    """List some items no more."""
    _remove(options, "item")


def remove_users(options: Namespace) -> None:
    """Erase some users."""
    _remove(options, "user")
    say("What they taught the item vectors and the network remains until `cdlkeras retrain`.")


def export(options: Namespace) -> None:
    """Write a SavedModel, or the vectors as Parquet."""
    if options.vectors:
        say(opened(options).export_vectors(options.folder))
    else:
        quiet.start_backend()
        opened(options).export(options.folder)
    say(f"Wrote {options.folder}")
