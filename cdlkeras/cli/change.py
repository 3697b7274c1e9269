"""The commands that write a trained model again: with more in it, or in another form."""

from argparse import Namespace

from cdlkeras.cli.inputs import read_options
from cdlkeras.cli.output import say
from cdlkeras.data.items import in_terms_of
from cdlkeras.data.options import ReadOptions
from cdlkeras.data.reading import read_new_items
from cdlkeras.errors import CDLError
from cdlkeras.saving import load, require_model_path


def add_items(options: Namespace) -> None:
    require_model_path(options.out)
    if not (options.items or options.vectors):
        raise CDLError("Give the new items with --items or --vectors.")
    model = load(options.model)
    new = read_new_items(options.items, options.vocabulary, ReadOptions.of(read_options(options)))
    say(new.report)
    model.add_items(new)
    if blank := int((~in_terms_of(model.data.content, new.content).has_any()).sum()):
        say(f"{blank:,} new item(s) have no word that the model knows")
    model.save(options.out)
    say(f"Added {len(new.item_ids):,} item(s), and saved {options.out}")


def update_user(options: Namespace) -> None:
    require_model_path(options.out)
    model = load(options.model)
    model.update_user(options.user, options.liked)
    model.save(options.out)
    say(f"Updated user {options.user!r}, and saved {options.out}")


def export(options: Namespace) -> None:
    model = load(options.model)
    (model.export_vectors if options.vectors else model.export)(options.folder)
    say(f"Wrote {options.folder}")
