"""`cdlkeras lift`."""

import json
import math
import warnings
from argparse import Namespace
from pathlib import Path

import pyarrow as pa

from cdlkeras.cli.output import say, show, show_table, write_tables
from cdlkeras.errors import CDLError
from cdlkeras.evaluation.lift import HOLDOUT, MEASURES, MODEL, Lift
from cdlkeras.storage import archive
from cdlkeras.storage.journal import journal_of
from cdlkeras.storage.outcomes import Outcome


def lift(options: Namespace) -> None:
    """Compare the users who got the model's lists with those who were held out."""
    archive.config_of(options.model)
    journal = journal_of(options.model, options.journal)
    outcomes = journal.outcomes() if journal else []
    if not (journal and outcomes):
        raise CDLError(
            f"No list of {options.model} has been recorded. Serve it with --holdout 0.1, and with "
            "CDLKERAS_TOKEN set."
        )
    if options.out:
        if Path(options.out).resolve() in (Path(options.model).resolve(), journal.path.resolve()):
            raise CDLError("--out would replace the model or its journal. Choose another path.")
        write_tables([_rows(outcomes)], options.out)
        say(f"Wrote {options.out}")
    result = Lift.of(outcomes)
    for warning in result.warnings():
        warnings.warn(warning, stacklevel=1)
    if options.json:
        print(json.dumps(result.as_json()))
        return
    rows = [["users", *(f"{count:,}" for count in result.users.values()), "", ""]]
    for name in MEASURES:
        low, estimate, high = result.differences[name]
        interval = f"{low:+.4f} to {high:+.4f}" if math.isfinite(low) else "too few users"
        means = (f"{mean:.4f}" for mean in result.means(name).values())
        rows.append([f"{name} for each user", *means, f"{estimate:+.4f}", interval])
    show_table(["", MODEL, HOLDOUT, "difference", "95% interval"], rows)
    show(f"\n{result.summary()}")


def _rows(outcomes: list[Outcome]) -> pa.Table:
    users, _, are_held_out, since, _, likes, orders, values = zip(*outcomes, strict=True)
    return pa.table(
        {
            "user_id": [user or "" for user in users],
            "arm": [HOLDOUT if is_held_out else MODEL for is_held_out in are_held_out],
            "first_shown": pa.array(
                [int(1000 * time) for time in since], pa.timestamp("ms", "UTC")
            ),
            "likes": likes,
            "orders": orders,
            "value": pa.array(values, pa.float64()),
        }
    )
