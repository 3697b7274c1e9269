"""Prints pip constraints that hold each runtime dependency at the floor in pyproject.toml."""

import re
import sys
import tomllib
from pathlib import Path

RUNTIME_EXTRAS = ("serve", "onnx", "text")

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
requirements = list(project["dependencies"])
for extra in RUNTIME_EXTRAS:
    requirements += project["optional-dependencies"][extra]

for requirement in requirements:
    floor = re.match(r"([\w.-]+)>=([\d.]+)", requirement)
    if floor is None:
        sys.exit(f"pyproject.toml gives no floor for {requirement}. Add one with >=.")
    print(f"{floor[1]}=={floor[2]}")
