"""A command imports only its own module. Inside pytest, everything has been imported already."""

import pytest

from cdlkeras.cli import arguments as definitions
from tests.support import ROOT, run_python, start_python, write_csv

DATA = "--interactions likes.csv --items items.csv"
COMMAND_BY_MODULE = {
    "demo": None,  # test_commands.py starts it in a process of its own
    "serve": None,  # and tests/serving starts this
    "train": (f"train --continue-from MODEL {DATA} --epochs 1 --logdir l --out m.keras", "Saved"),
    "answers": ("recommend MODEL --user u1", "u1,10,"),
    "backtest": (f"backtest {DATA} --windows 0", "windows must be"),
    "lift": ("lift MODEL", "has been recorded"),
    "inspection": (f"inspect {DATA}", "300 users"),
    "tune": ("tune --interactions likes.csv --items items.csv --folds 1", "folds must be"),
    "change": ("export MODEL served", "Wrote served"),
    "recovery": ("backup MODEL kept", "Wrote and checked"),
}


def test_every_module_of_commands_is_listed():
    assert {module for _, module, *_ in definitions._COMMANDS} == set(COMMAND_BY_MODULE)


@pytest.mark.parametrize("module", [name for name, case in COMMAND_BY_MODULE.items() if case])
def test_a_command_works_in_a_fresh_process(module, data, model_path, tmp_path):
    write_csv(data, tmp_path)
    line, expected = COMMAND_BY_MODULE[module]
    arguments = [model_path if word == "MODEL" else word for word in line.split()]
    printed = "".join(start_python("-m", "cdlkeras", *arguments, cwd=tmp_path).communicate())
    assert expected in printed
    assert "Traceback" not in printed


def test_answering_and_changing_import_no_tensorflow(data, model_path, tmp_path):
    write_csv(data, tmp_path)
    (tmp_path / "new.csv").write_text("item_id,title\nloaf,Rye at home\n")
    script = """
import sys
from cdlkeras.cli.main import main
for line in sys.argv[2:]:
    assert main([sys.argv[1] if word == "MODEL" else word for word in line.split()]) == 0, line
assert not {"tensorflow", "keras"} & sys.modules.keys()
"""
    lines = [
        f"inspect {DATA}",
        "recommend MODEL --query rye",
        "evaluate MODEL --interactions likes.csv",
        "add-items MODEL --items new.csv --out m.keras",
        "update-user m.keras --user eve --liked loaf --out m.keras",
        "explain m.keras --user eve --item b1",
        "export m.keras vectors --vectors",
    ]
    run_python("-c", script, model_path, *lines, cwd=tmp_path)


@pytest.mark.parametrize("imports", ["cdlkeras, keras", "keras, cdlkeras"])
def test_keras_finds_every_encoder_whichever_is_imported_first(imports):
    script = f"""
import sys, {imports}
assert "cdlkeras.model" not in sys.modules
for path in sys.argv[1:]:
    print(type(keras.saving.load_model(path).encoder).__name__)
ours = [name for name in keras.saving.get_custom_objects() if name.startswith("cdlkeras>")]
assert sorted(ours) == sorted("cdlkeras>" + name for name in cdlkeras._SAVED_CLASSES)
"""
    out, _ = run_python("-c", script, *(ROOT / "tests" / "fixtures").glob("format1-*.keras"))
    assert set(out.split()) == {"SDAEEncoder", "CNNEncoder", "RNNEncoder", "DenseEncoder"}


def test_the_arguments_are_parsed_before_numpy_chooses_its_threads():
    script = "import sys, cdlkeras.cli.main; print('numpy' in sys.modules)"
    assert start_python("-c", script).communicate()[0].strip() == "False"
