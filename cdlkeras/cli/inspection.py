"""`cdlkeras inspect`."""

from argparse import Namespace

from cdlkeras.cli.inputs import read_data
from cdlkeras.cli.output import show
from cdlkeras.data.columns import showing


def inspect(options: Namespace) -> None:
    """Show how the data would be read."""
    data = read_data(options)
    show(data.report)
    of_items = list(showing.of_items(data.content))
    if data.cells_read or of_items:
        show("\nEach column, as written and as read")
    if data.cells_read:
        show(data.cells_read)
    if of_items:
        show("\n  ".join(["the items:", *of_items]))
