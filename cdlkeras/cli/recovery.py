"""The commands for a bad night: `rollback`, `backup` and `restore`."""

from argparse import Namespace

from cdlkeras.cli.output import say
from cdlkeras.errors import CDLError
from cdlkeras.jobs import backups, rolling_back


def rollback(options: Namespace) -> None:
    """Bring back the model from before the last retraining."""
    rolling_back.rollback(options.model, options.journal or True, text_model=options.text_model_at)
    say(f"{options.model} is the model from before the last retraining, with every change since.")


def backup(options: Namespace) -> None:
    """Copy a model and its journal, and check the copy."""
    backups.backup(options.model, options.folder, options.journal or True)
    say(f"Wrote and checked {options.folder}")


def restore(options: Namespace) -> None:
    """Check a backup, and put it back."""
    if options.journal == "none":
        raise CDLError("A backup's journal is restored with its model. Leave out --journal none.")
    backups.restore(options.folder, options.model, options.journal)
    say(f"Restored {options.model} from {options.folder}")
