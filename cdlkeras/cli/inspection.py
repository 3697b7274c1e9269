"""`cdlkeras inspect`."""

from argparse import Namespace

from cdlkeras.cli.inputs import read_data
from cdlkeras.cli.output import show


def inspect(options: Namespace) -> None:
    """Show how the data would be read."""
    show(read_data(options).report)
