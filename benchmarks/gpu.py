"""Checks training on this machine's GPU against its CPU, and prints the speed of both.

The data is generated. It needs Keras and any one backend. Without a GPU it runs the same code on
the CPU, at a smaller size, which shows only that the benchmark works.
"""

import importlib.util
import os
from argparse import Namespace
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse as sp

from benchmarks import shapes
from benchmarks.arithmetic import sweep_flops
from benchmarks.harness import isolated, race, seconds_of
from cdlkeras import Dataset
from cdlkeras.als import compiled
from cdlkeras.als.sweeps import Engine, Side, Strengths, Sweeper
from cdlkeras.system import usable_cores

_FACTORS = 200
_STRENGTHS = Strengths(1, 0.01, 10, 1)
_LARGEST_ERROR = 1e-4  # TF32 keeps about three digits
_LARGEST_GAP = 0.03  # in recall, since each device draws other noise
_WITHOUT_GPU = {"CUDA_VISIBLE_DEVICES": "-1", "JAX_PLATFORMS": "cpu", "KERAS_TORCH_DEVICE": "cpu"}
_OTHER_MODELS = {
    "paper's": {"preset": "paper"},
    "CNN": {"encoder": "cnn"},
    "RNN": {"encoder": "rnn"},
}


class Sizes(NamedTuple):
    """The users, items and likes of each measurement, and the side of the product for the peak."""

    sweep: tuple[int, int, int]
    fit: tuple[int, int, int]
    product: int


_FOR_A_GPU = Sizes((400_000, 50_000, 10_000_000), (80_000, 25_000, 2_000_000), 8192)
_FOR_A_CPU = Sizes((8000, 2000, 200_000), (4000, 2000, 80_000), 1024)


def fits(size: tuple[int, int, int]) -> dict[str, Any]:
    """Time a whole fit, compiling included, and try the other models. It needs a fresh process."""
    from cdlkeras import CDL

    def recall(model: Any, test: Dataset) -> float:
        return model.evaluate(test, 50, max_users=5000)["recall@50"]

    train, test = shapes.with_tastes(*size, topics=size[1] // 100).split(0.1)
    model = CDL(_FACTORS)
    seconds = seconds_of(lambda: model.fit(train, verbose=0))
    recalls = {"default": recall(model, test)}

    train, test = Dataset.generated().split(0.2)
    for name, arguments in _OTHER_MODELS.items():
        model = CDL(32, b=0.01, lambda_u=3, lambda_v=1, calibrate=False, **arguments)
        model.fit(train, epochs=2, verbose=0)
        recalls[name] = recall(model, test)
    return {"seconds": seconds, "recalls": recalls}


class TimedSweep:
    """Both halves of a sweep from one start, with the likes already laid out for an engine."""

    def __init__(self, likes: sp.csr_array, engine: Engine) -> None:
        rng = np.random.default_rng(0)
        users, codes = (rng.standard_normal((n, _FACTORS), np.float32) / 10 for n in likes.shape)
        self._sweeper = Sweeper(likes, _FACTORS, engine)
        self._users = Side(users, engine)
        self._codes = engine.array(codes)
        self.first_seconds = seconds_of(self)

    def __call__(self) -> None:
        self.sides = self._sweeper.sweep(self._users, self._codes, _STRENGTHS)
        _ = self.sides[0].gram  # which the next sweep needs, and which waits for the device


def peak_flops(side: int) -> float:
    """Measure the device's rate on one large product in full float32, as the solver needs it."""
    import keras

    from cdlkeras.backends import backend

    square = keras.random.normal((side, side))

    def multiply() -> None:
        keras.ops.convert_to_numpy(keras.ops.matmul(square, square)[0, 0])

    with backend.exact_products():
        return 2 * side**3 / race({"product": multiply}, rounds=5)["product"]


def largest_error(ours: TimedSweep, exact: TimedSweep) -> float:
    """Compare U and V with the CPU's, relative to their largest values."""
    pairs = [(a.on_host(), b.on_host()) for a, b in zip(ours.sides, exact.sides, strict=True)]
    return max(float(np.abs(a - b).max() / np.abs(b).max()) for a, b in pairs)


def _choose_backend() -> None:
    """Take the first that is installed, unless one was named."""
    installed = filter(importlib.util.find_spec, ("tensorflow", "jax", "torch"))
    os.environ.setdefault("KERAS_BACKEND", next(installed))
    # Several processes use the GPU, so none may take all of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")


def run(options: Namespace) -> None:
    _choose_backend()
    from cdlkeras.als import batched
    from cdlkeras.backends import backend

    has_gpu = backend.has_accelerator()
    sizes = _FOR_A_GPU if has_gpu else _FOR_A_CPU
    device = "the GPU" if has_gpu else "the GPU's code on the CPU"
    cpu = f"{usable_cores()} CPU cores"
    print(f"Backend: {os.environ['KERAS_BACKEND']}", flush=True)
    if not has_gpu:
        print("There is no GPU, so no figure below says anything about one.", flush=True)

    likes = shapes.with_likes(*sizes.sweep)
    ours, theirs = TimedSweep(likes, batched), TimedSweep(likes, compiled)
    seconds = race({"ours": ours, "theirs": theirs}, rounds=5)
    peak = peak_flops(sizes.product)
    share = sweep_flops(likes, _FACTORS) / seconds["ours"] / peak
    print(f"A sweep of {likes.nnz:,} likes at K={_FACTORS}:")
    print(f"  {device}: {seconds['ours']:.3f} s, and {ours.first_seconds:.1f} s for the first")
    ratio = seconds["theirs"] / seconds["ours"]
    print(f"  {cpu}: {seconds['theirs']:.3f} s, which is {ratio:.1f} times that")
    print(f"  it uses {share:.1%} of the peak, {peak / 1e12:.2f} TFLOP/s in float32", flush=True)
    error = largest_error(ours, theirs)
    checks = {f"U and V are the CPU's, to {error:.1e}": error < _LARGEST_ERROR}
    del ours, theirs

    on_device, _ = isolated(fits, sizes.fit) if has_gpu else isolated(_rehearsed_fits, sizes.fit)
    with mock.patch.dict(os.environ, _WITHOUT_GPU):
        on_cpu, _ = isolated(fits, sizes.fit)
    ratio = on_cpu["seconds"] / on_device["seconds"]
    print(f"A whole fit of about {sizes.fit[2]:,} likes at K={_FACTORS}, with its compiling:")
    print(f"  {device}: {on_device['seconds']:.1f} s")
    print(f"  {cpu}: {on_cpu['seconds']:.1f} s, which is {ratio:.1f} times that")
    for name, recall in on_device["recalls"].items():
        expected = on_cpu["recalls"][name]
        claim = f"the {name} model has recall@50 {recall:.3f}, and on the CPU {expected:.3f}"
        checks[claim] = abs(recall - expected) < _LARGEST_GAP

    for claim, has_passed in checks.items():
        print(f"{'ok    ' if has_passed else 'FAILED'} {claim}")
    if not all(checks.values()):
        raise SystemExit(1)


def _rehearsed_fits(size: tuple[int, int, int]) -> dict[str, Any]:
    from cdlkeras.backends import backend

    with mock.patch.object(backend, "has_accelerator", lambda: True):
        return fits(size)
