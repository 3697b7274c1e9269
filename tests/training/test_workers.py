import json
import socket
from contextlib import ExitStack
from itertools import takewhile

import keras
import numpy as np
import pytest

import cdlkeras
from tests.support import (
    PATIENCE,
    assert_solved,
    finish,
    module_of_tests,
    run_python,
    small_model,
    start_python,
    write_csv,
)

REPLICA_JOB = module_of_tests("tests.training.replica_job")

# TensorFlow looks for dead workers only every half minute.
IMPATIENT_COMMAND = """
import sys
from cdlkeras.cli import quiet
from cdlkeras.cli.main import main
quiet.start_backend()
from tensorflow.python.distribute.collective_all_reduce_strategy import CollectiveAllReduceExtended
CollectiveAllReduceExtended._check_health_interval = 1
sys.exit(main())
"""


def cluster():
    """`TF_CONFIG` for two workers on free loopback ports."""
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)]
        workers = [f"127.0.0.1:{free.getsockname()[1]}" for free in sockets]
    tasks = [
        {"cluster": {"worker": workers}, "task": {"type": "worker", "index": i}} for i in (0, 1)
    ]
    return [{"TF_CONFIG": json.dumps(task), "no_proxy": "127.0.0.1"} for task in tasks]


@pytest.fixture(scope="module")
def alone(split):
    model = small_model(b=None, calibrate=True)
    model.compile("adam")
    return model.fit(split[0], epochs=4, verbose=0, validation_data=split[1]).history


@pytest.fixture
def folders(tmp_path):
    """A disk for each worker."""
    for name in "01":
        (tmp_path / name).mkdir()
    return [tmp_path / name for name in "01"]


def checked(folder, alone):
    results = np.load(folder / "results.npz")
    assert results["replicas"] == 2
    np.testing.assert_allclose(*results["sweeps"], atol=1e-5)
    assert results["recall"] == pytest.approx(alone["val_recall@50"][-1], abs=0.03)
    assert results["loss"] == pytest.approx(alone["loss"][-1], rel=0.1)
    return results


def test_two_devices(alone, tmp_path):
    run_python(*REPLICA_JOB, tmp_path)
    np.testing.assert_array_equal(*checked(tmp_path, alone)["items"])
    assert_solved(cdlkeras.load(tmp_path / "checkpoint.keras"))


def test_two_workers(alone, folders):
    """This fails if a Keras upgrade moves the two hooks that `CDL` relies on."""
    assert hasattr(keras.Model, "_maybe_symbolic_build")
    jobs = zip(folders, cluster(), strict=True)
    workers = [start_python(*REPLICA_JOB, folder, **task) for folder, task in jobs]
    try:
        for worker in workers:
            finish(worker)
    finally:
        for worker in workers:
            worker.kill()
    chief, other = (checked(folder, alone) for folder in folders)
    for name in ("users", "items", "sampled", "centred"):
        np.testing.assert_array_equal(chief[name], other[name])
    assert [(folder / "checkpoint.keras").exists() for folder in folders] == [True, False]


def test_a_killed_worker_stops_the_other_and_a_restart_resumes(split, folders, tmp_path):
    likes, items = write_csv(split[0], tmp_path)
    options = "--factors 16 --lambda-u 3 --lambda-v 1 --b 0.01 --no-calibration --epochs 15"
    files = ("--interactions", likes, "--items", items, "--out", "m.keras")
    command = ("-c", IMPATIENT_COMMAND, "train", *files, *options.split())
    started = []

    def start():
        started.extend(
            start_python(*command, cwd=f, **t) for f, t in zip(folders, cluster(), strict=True)
        )
        return started[-2:]

    try:
        chief, other = start()
        printed = list(takewhile(lambda line: not line.startswith("Epoch 3/"), chief.stderr))
        assert chief.poll() is None, printed
        other.kill()
        complaint = chief.communicate(timeout=PATIENCE)[1]
        assert chief.returncode != 0
        assert "lost touch with another worker" in complaint
        assert "Traceback" not in complaint
        logs = [finish(worker)[1] for worker in start()]
    finally:
        for worker in started:
            worker.kill()
    assert all("Resuming after epoch" in log for log in logs)
    assert [[path.name for path in folder.iterdir()] for folder in folders] == [["m.keras"], []]
    assert cdlkeras.load(folders[0] / "m.keras").latent.epochs_done == 15


@pytest.mark.parametrize(
    ("policy", "arguments"),
    [
        ("mixed_float16", {}),
        ("mixed_bfloat16", {"encoder": "cnn"}),
        ("mixed_float16", {"preset": "paper"}),
    ],
)
def test_mixed_precision_keeps_als_in_float32(policy, arguments, split, tmp_path):
    keras.mixed_precision.set_global_policy(policy)
    try:
        model = small_model(**arguments)
        model.fit(split[0], epochs=3, verbose=0)
    finally:
        keras.mixed_precision.set_global_policy("float32")
    assert model.decoder.compute_dtype == policy.removeprefix("mixed_")
    assert model.user_factors.dtype == model.item_factors.dtype == "float32"
    assert_solved(model)
    assert model.evaluate(split[1], 50)["recall@50"] > 0.5
    model.save(tmp_path / "mixed.keras")
    np.testing.assert_array_equal(
        cdlkeras.load(tmp_path / "mixed.keras").encode("rye"), model.encode("rye")
    )
