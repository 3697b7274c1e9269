import doctest
import importlib
import pkgutil
import re
import runpy
import sys
import zlib
from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf

import cdlkeras
from tests.support import ROOT, write_csv


def recall_from(name, capsys):
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return float(re.search(r"^recall@50.*: ([\d.]+)$", capsys.readouterr().out, re.MULTILINE)[1])


@pytest.mark.parametrize("name", ["quickstart.py", "transformer_encoder.py"])
def test_example(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert recall_from(name, capsys) > 0.4


def test_the_embedding_example_with_a_stand_in_embedder(data, tmp_path, monkeypatch, capsys):
    def embed(text):
        seeds = [zlib.crc32(word.encode()) for word in re.findall(r"\w+", text.lower())]
        return sum(np.random.default_rng(seed).normal(size=48) for seed in seeds)

    embedder = SimpleNamespace(encode=lambda texts: np.array(list(map(embed, texts))))
    library = SimpleNamespace(SentenceTransformer=lambda name: embedder)
    monkeypatch.setitem(sys.modules, "sentence_transformers", library)
    monkeypatch.setattr(sys, "argv", ["example", "any", *map(str, write_csv(data, tmp_path))])
    assert recall_from("sentence_embeddings.py", capsys) > 0.6


def test_the_docstrings_examples(model, model_path, split):
    names = {
        "tf": tf,
        "model_path": model_path,
        "model": model,
        "data": split[0],
        "valid": split[1],
    }
    results = [
        doctest.testmod(importlib.import_module(found.name), extraglobs=names)
        for found in pkgutil.walk_packages(cdlkeras.__path__, "cdlkeras.")
        if found.name != "cdlkeras.__main__"
    ]
    assert sum(result.attempted for result in results) > 15
    assert sum(result.failed for result in results) == 0
