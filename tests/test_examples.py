import doctest
import importlib
import pkgutil
import re
import runpy
import sys
from unittest import mock

import keras
import nbformat
import numpy as np
import pytest

import cdlkeras
from tests import needs
from tests.support import ROOT, run_python

MINILM = "sentence-transformers/all-MiniLM-L6-v2"


def recall_from(name, capsys, *arguments, length=50):
    with mock.patch.object(sys, "argv", [name, *map(str, arguments)]):
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    printed = capsys.readouterr().out
    return float(re.search(rf"^recall@{length}\b.*: ([\d.]+)$", printed, re.MULTILINE)[1])


EXAMPLES = {path.name for path in ROOT.glob("examples/*.py")}


@pytest.mark.parametrize("name", sorted(EXAMPLES - {"fine_tune_minilm.py"}))
def test_example(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert recall_from(name, capsys) > 0.4


@pytest.mark.text
def test_the_example_that_fine_tunes_a_transformer():
    needs.package("sentence_transformers", "sentence-transformers")
    try:
        importlib.import_module("huggingface_hub").hf_hub_download(MINILM, "config.json")
    except OSError:
        needs.skip_without("hub")
    example = ROOT / "examples" / "fine_tune_minilm.py"
    printed, _ = run_python("-W", "error:The items' codes", example, KERAS_BACKEND="torch")
    assert float(re.search(r"recall@50: ([\d.]+)", printed)[1]) > 0.6


def test_the_papers_model_from_parts_ranks_as_the_preset_does(real_data, capsys):
    recall = recall_from("paper_from_parts.py", capsys, real_data / "citeulike-t", length=300)
    assert recall > 0.535  # docs/paper.md has 0.538 for the preset, on the same split


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_the_notebook(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    notebook = nbformat.read(ROOT / "examples" / "tour.ipynb", 4)
    names = {}
    nbformat.validate(notebook)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            exec(cell.source, names)
    assert names["found"]["recall@50"] > 1.5 * names["found"]["popularity/recall@50"]
    assert [len(axes.lines) for axes in names["figure"].axes] == [1, 3]
    assert (tmp_path / "served" / "1" / "saved_model.pb").exists()


def test_the_docstrings_examples(model, model_path, split, tmp_path):
    names = {
        "cdlkeras": cdlkeras,
        "keras": keras,
        "np": np,
        "tmp_path": tmp_path,
        "model_path": model_path,
        "model": model,
        "data": split[0],
        "valid": split[1],
    }
    results = [
        doctest.testmod(importlib.import_module(module.name), extraglobs=names)
        for module in pkgutil.walk_packages(cdlkeras.__path__, "cdlkeras.")
        if not module.name.startswith(("cdlkeras.__main__", "cdlkeras.backends."))
    ]
    assert sum(result.attempted for result in results) > 15
    assert sum(result.failed for result in results) == 0
