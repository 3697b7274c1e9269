"""Writes the parts of the manual that come from the code, and from the benchmarks' results."""

import argparse
import inspect
import json
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import cdlkeras
from cdlkeras.cli.arguments import build_parser
from cdlkeras.evaluation.verdict import Ratio
from cdlkeras.serving.http.app import create_app

DOCS = Path(__file__).parent
MOST_REPEATS = 3  # a flag that more commands share is described once

MEASURED = DOCS.parent / "benchmarks" / "measured"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = ([" ".join(cell.split()).replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def with_block(page: str, name: str, text: str) -> str:
    """Return a page with new text between its `<!-- name -->` and `<!-- end -->`."""
    before, rest = page.split(f"<!-- {name} -->")
    return f"{before}<!-- {name} -->\n{text}\n\n{rest[rest.index('<!-- end -->') :]}"


def cell_text(cell: Any) -> str:
    if isinstance(cell, list):
        return Ratio(*(math.inf if end is None else end for end in cell)).as_change()
    return f"{cell:.3f}" if isinstance(cell, float) else str(cell)


def measured_block(block: dict[str, Any]) -> str:
    """Write one of the benchmarks' tables, or the note on how it was measured."""
    if "text" in block:
        return block["text"]
    rows = [list(map(cell_text, row)) for row in block["rows"]]
    for column in range(1, len(block["header"])) if block.get("best_in_bold") else ():
        best = max(row[column] for row in rows)
        for row in rows:
            row[column] = f"**{best}**" if row[column] == best else row[column]
    return table(block["header"], rows)


def measured_page(results: Path) -> str:
    page = (DOCS / results.with_suffix(".md").name).read_text("utf-8")
    for name, block in json.loads(results.read_text("utf-8")).items():
        page = with_block(page, name, measured_block(block))
    return page


def headline() -> str:
    """List every log's lead or loss, in the backtest and in the replay."""
    blocks = json.loads((MEASURED / "quality.json").read_text("utf-8"))
    cells: dict[str, list[str]] = {}
    for column, name in enumerate(("backtest", "replay-leads")):
        for log, _, _, peer, _, ratio, verdict in blocks[name]["rows"]:
            cells.setdefault(log, ["", ""])[column] = f"**{verdict}**: {cell_text(ratio)}; {peer}"
    header = ["log", "lists for the time ahead", "lists for the next visit"]
    return table(header, ([log, *both] for log, both in cells.items()))


def summary_of(documented: Any) -> str:
    return (inspect.getdoc(documented) or "").split("\n\n")[0]


def names() -> str:
    rows = []
    for module in (cdlkeras, cdlkeras.layers, cdlkeras.callbacks):
        for name in module.__all__:
            rows.append([f"`{module.__name__}.{name}`", summary_of(getattr(module, name))])
    return table(["name", "what it is"], rows)


def flag_row(action: argparse.Action) -> tuple[str, str]:
    value = "|".join(action.choices) if action.choices else action.metavar or action.dest.upper()
    value = "" if action.nargs == 0 else f"{value} ..." if action.nargs == "+" else value
    spelling = " ".join([*action.option_strings[:1], str(value)]).strip()
    meaning = (action.help or "") % vars(action)
    is_required_flag = action.required and action.option_strings
    return f"`{spelling}`", f"required: {meaning}" if is_required_flag else meaning


def commands() -> str:
    (subcommands,) = (one for one in vars(build_parser())["_actions"] if one.choices)
    rows_by_command = {
        name: [flag_row(action) for action in vars(parser)["_actions"] if action.dest != "help"]
        for name, parser in subcommands.choices.items()
    }
    all_rows = [row for rows in rows_by_command.values() for row in rows]
    shared = {row for row in all_rows if all_rows.count(row) > MOST_REPEATS and "-" in row[0]}
    sections = [
        "# Commands",
        "Each is run as `cdlkeras COMMAND`, and `--help` prints its arguments. Bad input gives one "
        "line that says how to fix it, and the exit status 1.",
    ]
    for name, parser in subcommands.choices.items():
        rows = rows_by_command[name]
        about = f"{parser.description[0].upper()}{parser.description[1:]}. {parser.epilog or ''}"
        sections += [f"## {name}", about.strip()]
        sections.append(table(["argument", "meaning"], (row for row in rows if row not in shared)))
        flags = ", ".join(f"`{row[0].strip('`').split()[0]}`" for row in rows if row in shared)
        if flags:
            sections.append(f"It also takes these [shared flags](#shared-flags): {flags}.")
    sections += ["## Shared flags", table(["flag", "meaning"], sorted(shared))]
    return "\n\n".join(sections) + "\n"


def fields_of(schema: dict[str, Any], schemas: dict[str, Any]) -> str:
    """List an object's fields, or those of each object that it may be."""
    if "anyOf" in schema:
        return "; or ".join(filter(None, (fields_of(one, schemas) for one in schema["anyOf"])))
    schema = schemas.get(schema.get("$ref", "").rpartition("/")[2], schema)
    fields = []
    for name, field in schema.get("properties", {}).items():
        inner = fields_of(field.get("items", {}), schemas)
        fields.append(f"`{name}`" + (f" (each with {inner})" if inner else ""))
    return ", ".join(fields)


def routes() -> str:
    description = create_app(mock.Mock(), None).openapi()
    schemas = description["components"]["schemas"]
    sections = [
        "# Routes",
        "[Serving](../serving.md) explains tokens, errors and limits, and "
        "[recommending](../recommending.md#filtering-and-paging) the lists' controls. A running "
        "server describes each field's type at `/docs` and `/openapi.json`.",
    ]
    for path, operations in description["paths"].items():
        for method, operation in operations.items():
            in_query = [one for one in operation.get("parameters", ()) if one["in"] == "query"]
            messages = {
                "body": operation.get("requestBody"),
                "reply": operation["responses"]["200"],
            }
            parts = {"query": ", ".join(f"`{one['name']}`" for one in in_query)}
            for part, message in messages.items():
                content = (message or {}).get("content", {}).get("application/json", {})
                parts[part] = fields_of(content.get("schema", {}), schemas)
            lines = [f"- The {part} has {fields}." for part, fields in parts.items() if fields]
            sections += [f"## `{method.upper()} {path}`", operation["description"]]
            sections += ["\n".join(lines)] if lines else []
    return re.sub(r"\n{3,}", "\n\n", "\n\n".join(sections)) + "\n"


def pages() -> dict[Path, str]:
    """Make the text that each page should have."""
    readme = DOCS.parent / "README.md"
    python = DOCS / "reference" / "python.md"
    measured = {DOCS / f"{path.stem}.md": measured_page(path) for path in MEASURED.glob("*.json")}
    return measured | {
        readme: with_block(readme.read_text("utf-8"), "headline", headline()),
        python: with_block(python.read_text("utf-8"), "names", names()),
        DOCS / "reference" / "commands.md": commands(),
        DOCS / "reference" / "routes.md": routes(),
    }


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, "utf-8")
