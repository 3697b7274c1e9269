"""A command imports only its own module. Inside pytest, everything has been imported already."""

import inspect
import re

import pytest

from cdlkeras.cli import arguments as definitions
from tests.support import ROOT, run_python, write_csv

DATA = "--interactions likes.csv --items items.csv"
COMMAND_BY_MODULE = {
    "demo": None,  # test_commands.py starts it in a process of its own
    "train": (f"train --continue-from MODEL {DATA} --epochs 1 --logdir l --out m.keras", "Saved"),
    "answers": ("recommend MODEL --user u1", "u1,10,"),
    "measure": ("evaluate MODEL --interactions likes.csv", "recall@300"),
    "change": ("export MODEL served", "Wrote served"),
}


def test_every_module_of_commands_is_listed():
    modules = re.findall(r'command\("[a-z-]+", "(\w+)"', inspect.getsource(definitions))
    assert set(modules) == set(COMMAND_BY_MODULE)


@pytest.mark.parametrize("module", [name for name, case in COMMAND_BY_MODULE.items() if case])
def test_a_command_works_in_a_fresh_process(module, data, model_path, tmp_path):
    write_csv(data, tmp_path)
    line, expected = COMMAND_BY_MODULE[module]
    arguments = [model_path if word == "MODEL" else word for word in line.split()]
    assert expected in "".join(run_python("-m", "cdlkeras", *arguments, cwd=tmp_path))


def test_a_fresh_process_knows_every_encoder(tmp_path):
    script = """
import sys
sys.argv[0] = "cdlkeras"
from cdlkeras.cli.main import main
assert "cdlkeras.model" not in sys.modules
for number, model in enumerate(sys.argv[1:]):
    assert main(["export", model, str(number), "--vectors"]) == 0
"""
    models = list((ROOT / "tests" / "fixtures").glob("format1-*.keras"))
    run_python("-c", script, *models, cwd=tmp_path)
    assert len(list(tmp_path.glob("*/items.parquet"))) == len(models) >= 4
