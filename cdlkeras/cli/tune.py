"""`cdlkeras tune`."""

import json
import sys
from argparse import Namespace
from contextlib import redirect_stdout

from cdlkeras.cli.arguments import TUNABLE
from cdlkeras.cli.flags import flag
from cdlkeras.cli.inputs import given, read_data
from cdlkeras.cli.output import say, show, show_table
from cdlkeras.cli.settings import model_arguments
from cdlkeras.evaluation.metrics import telling_length
from cdlkeras.jobs import cross_validation


def tune(options: Namespace) -> None:
    """Search for the lambdas, and show each trial and the best flags."""
    arguments = model_arguments(options)
    data = read_data(options)
    say(data.report)
    grid = cross_validation.default_grid(options.preset or "default", {}) | given(options, TUNABLE)
    search = given(options, ("folds", "k", "exhaustive", "epochs"))
    with redirect_stdout(sys.stderr):
        trials = cross_validation.tune(data, grid, **search, **arguments)
    if options.json:
        print(json.dumps([trial._asdict() for trial in trials]))
        return
    rows = [
        (trial.recall, trial.std, *(f"{value:g}" for value in trial.settings.values()))
        for trial in trials
    ]
    length = min(options.k, telling_length(len(data.item_ids)))
    show_table([f"recall@{length}", "std", *grid], rows)
    best_flags = [f"{flag(name)} {value:g}" for name, value in trials[0].settings.items()]
    show("\nBest: " + " ".join(best_flags))
