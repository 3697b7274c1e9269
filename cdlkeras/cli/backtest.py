"""`cdlkeras backtest`."""

import json
from argparse import Namespace
from pathlib import Path

from cdlkeras.backtesting import running
from cdlkeras.backtesting.findings import Findings
from cdlkeras.cli.arguments import TUNABLE
from cdlkeras.cli.inputs import given, read_data
from cdlkeras.cli.output import say, show, show_table
from cdlkeras.cli.settings import model_arguments
from cdlkeras.errors import CDLError, require_count
from cdlkeras.model import CDL
from cdlkeras.storage.files import require_writable


def backtest(options: Namespace) -> None:
    """Compare the model that `train` would make with the baselines, and give a verdict."""
    require_count("--windows", options.windows)
    if options.out:
        if Path(options.out).suffix.lower() not in (".html", ".htm"):
            raise CDLError(f"--out names the report, which must end in .html; got {options.out}.")
        require_writable(options.out)
    model = CDL(**model_arguments(options) | given(options, TUNABLE))
    data = read_data(options)
    say(data.report)
    result = running.backtest(data, model, **given(options, ("windows", "epochs")))
    if options.json:
        print(json.dumps(result.to_dict()))
    else:
        _show(result.findings)
    if options.out:
        result.save(options.out)
        say(f"Saved {options.out}")


def _show(findings: Findings) -> None:
    for task in findings.tasks.values():
        show(f"{task.goal.capitalize()}\n")
        for table in (
            findings.systems_table(task),
            findings.groups_table(task, findings.models[0]),
        ):
            show_table(*table)
            show("")
    show("\n".join([findings.method(), *findings.sentences()]))
