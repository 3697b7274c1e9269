"""Checks training on this machine's GPU, and prints its speed. The data is generated."""

import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from benchmarks import shapes
from benchmarks.encoders import EpochTimer
from benchmarks.harness import seconds_of
from benchmarks.kernels import ops_without_gpu_kernels
from benchmarks.speed import timed_sweeps
from cdlkeras import CDL, Dataset

_LARGEST_ERROR = 5e-5  # TF32 would give about ten times this


def solver_error(model: CDL) -> float:
    """The largest relative error of some users' vectors, against a solve in float64."""
    items = model.item_factors.numpy().astype(float)
    given = model.hyperparameters()
    errors = []
    shared = given["b"] * items.T @ items + given["lambda_u"] * np.eye(items.shape[1])
    for row, ours in enumerate(model.user_factors.numpy()[:200]):
        liked = items[model.data.likes[[row]].indices]
        exact = np.linalg.solve(shared + (1 - given["b"]) * liked.T @ liked, liked.sum(axis=0))
        errors.append(np.linalg.norm(ours - exact) / np.linalg.norm(exact))
    return float(max(errors))


def run(options: Namespace) -> None:
    gpus = tf.config.list_physical_devices("GPU")
    print(
        f"GPUs: {[tf.config.experimental.get_device_details(x).get('device_name') for x in gpus]}"
    )
    with tempfile.TemporaryDirectory() as folder:
        data = Dataset.from_files(*shapes.write_files(shapes.CITEULIKE_T, Path(folder)))
    model = CDL()
    timer = EpochTimer()
    checks = {}

    def look(logs: Any) -> None:
        step = tf.function(model.train_step, autograph=False).get_concrete_function(tf.range(4))
        strays = ops_without_gpu_kernels(step)
        checks[f"every op of a step has a GPU kernel {sorted(strays) or ''}"] = not strays
        stored = [
            *tf.nest.flatten(model.feed().tensors),
            model.latent.solver.sweeper.by_user.rows.columns,
        ]
        checks["the words and the likes lie on the GPU"] = all(
            "GPU" in x.backing_device for x in stored
        )

    watcher = keras.callbacks.LambdaCallback(on_train_end=look)
    seconds = seconds_of(lambda: model.fit(data, verbose=0, callbacks=[timer, watcher]))
    error = solver_error(model)
    checks[f"the solver is exact (error {error:.1e})"] = error < _LARGEST_ERROR
    checks["TF32 is on again afterwards"] = (
        tf.config.experimental.tensor_float_32_execution_enabled()
    )
    for name, passed in checks.items():
        print(f"{'ok    ' if passed else 'FAILED'} {name}")
    print(
        f"In the shape of citeulike-t: a whole fit {seconds:.1f} s, "
        f"an epoch {timer.typical():.2f} s"
    )
    for factors in (50, 200):
        ours, theirs, share = timed_sweeps(data.likes, factors).values()
        print(
            f"A sweep at K={factors}: {ours:.3f} s, {share:.0%} of the peak; "
            f"implicit on the CPU {theirs:.3f} s"
        )
    if not all(checks.values()):
        raise SystemExit(1)
