"""Keeps the measured tables as data, from which docs/generate.py writes them into the docs."""

import json
import os
import platform
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import date
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil

from cdlkeras.storage.files import replacing

FOLDER = Path(__file__).parent / "measured"  # a file for each page
_DIGITS = 5


def publish(page: str, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Keep a table. A cell is text, a number, or a ratio as its low end, estimate and high end."""
    _keep(page, name, {"header": list(header), "rows": _rounded(list(rows))})


def publish_contest(
    page: str, name: str, header: Sequence[str], rows: Mapping[str, Sequence[Any]]
) -> None:
    """Keep a table with a row for each system, in which each column's best is to stand out."""
    cells = _rounded([[system, *figures] for system, figures in rows.items()])
    _keep(page, name, {"header": list(header), "rows": cells, "best_in_bold": True})


def published(page: str, name: str) -> dict[str, list[Any]]:
    """Read a table's rows, by their first cell."""
    return {first: rest for first, *rest in _read(page)[name]["rows"]}


def publish_setup(page: str, suite: str, *peers: str, name: str = "setup") -> None:
    """Keep the command, the date, the machine and the versions."""
    from cdlkeras.backends import backend

    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    gpus = "a" if backend.has_accelerator() else "no"
    packages = ", ".join(f"{own} {version(own)}" for own in ("tensorflow", "keras", *peers))
    text = (
        f"Measured with `python -m benchmarks {suite}` on {date.today()}: {os.cpu_count()} cores "
        f"({processor}), {psutil.virtual_memory().total / 2**30:.0f} GB, {gpus} GPU; "
        f"Python {platform.python_version()}, {packages}."
    )
    _keep(page, name, {"text": text})


def _rounded(cell: Any) -> Any:
    if isinstance(cell, list | tuple):
        return [_rounded(part) for part in cell]
    return round(cell, _DIGITS) if isinstance(cell, float) else cell


def _path_of(page: str) -> Path:
    return FOLDER / Path(page).with_suffix(".json")


def _read(page: str) -> dict[str, Any]:
    path = _path_of(page)
    return json.loads(path.read_text("utf-8")) if path.exists() else {}


def _keep(page: str, name: str, block: dict[str, Any]) -> None:
    blocks = _read(page) | {name: block}
    with replacing(_path_of(page)) as draft:
        draft.write_text(json.dumps(blocks, indent=1, ensure_ascii=False) + "\n", "utf-8")
