"""`cdlkeras inspect`."""

from argparse import Namespace

from cdlkeras.cli.inputs import read_data
from cdlkeras.cli.output import show


def inspect(options: Namespace) -> None:
    show(read_data(options).report)
