"""`cdlkeras tune`."""

import json
import sys
from argparse import Namespace
from contextlib import redirect_stdout

from cdlkeras.cli.arguments import TUNABLE
from cdlkeras.cli.inputs import flag, given, read_data
from cdlkeras.cli.output import say, show, show_table
from cdlkeras.cli.settings import model_arguments
from cdlkeras.evaluation.metrics import telling_length
from cdlkeras.jobs import cross_validation


def tune(options: Namespace) -> None:
    arguments = model_arguments(options)
    data = read_data(options)
    say(data.report)
    grid = cross_validation.default_grid(options.preset or "default", {}) | given(options, TUNABLE)
    how = given(options, ("folds", "k", "exhaustive", "epochs"))
    with redirect_stdout(sys.stderr):
        trials = cross_validation.tune(data, grid, **how, **arguments)
    if options.json:
        print(json.dumps([trial._asdict() for trial in trials]))
        return
    rows = [(t.recall, t.std, *(f"{value:g}" for value in t.settings.values())) for t in trials]
    show_table([f"recall@{min(options.k, telling_length(len(data.item_ids)))}", "std", *grid], rows)
    show("\nBest: " + " ".join(f"{flag(n)} {value:g}" for n, value in trials[0].settings.items()))
