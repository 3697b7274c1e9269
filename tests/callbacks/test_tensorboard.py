"""Keras's TensorBoard callback with all of its options, and the graph in a real browser."""

import re
import subprocess
import sys
from collections import Counter

import keras
import numpy as np
import pytest
from playwright.sync_api import expect
from tensorboard.backend.event_processing.event_file_loader import EventFileLoader
from tensorboard.compat.proto.graph_pb2 import GraphDef
from tensorboard.util.tensor_util import make_ndarray

from cdlkeras.callbacks import TensorBoardViews
from tests.support import small_model


def fit_with_everything(data, folder, **arguments):
    stock = keras.callbacks.TensorBoard(
        folder, histogram_freq=1, write_images=True, embeddings_freq=1
    )
    callbacks = [stock, TensorBoardViews(folder)]
    small_model(**arguments).fit(data, epochs=1, steps_per_epoch=1, verbose=0, callbacks=callbacks)


def events(folder):
    return [x for path in folder.rglob("events*") for x in EventFileLoader(str(path)).Load()]


def summaries(folder, plugin):
    values = [value for event in events(folder) for value in event.summary.value]
    return [value for value in values if value.metadata.plugin_data.plugin_name == plugin]


@pytest.fixture(scope="module")
def logs(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tensorboard") / "new"
    fit_with_everything(data, folder, calibrate=True)
    return folder


def assert_histograms_are_full_and_single(folder):
    histograms = summaries(folder, "histograms")
    tags = Counter(value.tag for value in histograms)
    assert max(tags.values()) == 1
    assert min(make_ndarray(value.tensor)[:, 2].sum() for value in histograms) > 0
    return {tag for tag in tags if tag.startswith("factors/")}


def test_histograms_are_of_weights_and_none_is_empty_or_doubled(logs):
    names = ("users", "items", "codes", "chosen")
    assert assert_histograms_are_full_and_single(logs) == {f"factors/{x}/histogram" for x in names}
    assert summaries(logs, "images")


@pytest.mark.parametrize("arguments", [{"preset": "paper"}, {"encoder": "joined"}])
def test_the_same_with_more_layers(arguments, data, tmp_path):
    fit_with_everything(data.with_vectors(np.eye(200, 5)), tmp_path, **arguments)
    assert_histograms_are_full_and_single(tmp_path)
    (graph,) = (event.graph_def for event in events(tmp_path) if event.graph_def)
    inputs = {node.name: node.input for node in GraphDef.FromString(graph).node}
    last = "cdl/encoder" if "preset" in arguments else "cdl/column_encoder"
    assert inputs["cdl/decoder"] == inputs["cdl/item_vector"] == [last]


@pytest.mark.tensorflow
def test_a_browser_shows_the_two_networks(logs, page):
    command = [sys.executable, "-m", "tensorboard.main", "--logdir", logs, "--port", "0"]
    command += ["--host", "127.0.0.1", "--load_fast", "false"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            matches = (re.search(r"http://127\.0\.0\.1:\d+/", line) for line in server.stderr)
            page.goto(next(filter(None, matches))[0] + "#graphs")
            page.locator('g.node[data-name="cdl"]').first.dblclick()
            for name in ("corruption", "encoder", "item_vector", "decoder", "reconstruction"):
                expect(page.locator(f'g.node[data-name="cdl/{name}"]').first).to_be_visible()
        finally:
            server.kill()
