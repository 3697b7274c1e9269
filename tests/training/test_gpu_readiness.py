"""What can be checked about a GPU without having one."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from benchmarks.kernels import ops_without_gpu_kernels
from cdlkeras.als import batched, sweeps
from cdlkeras.als.equations import Noise, shaken
from tests import needs
from tests.support import assert_solved, small_model


@pytest.fixture(autouse=True)
def needs_gpu_kernels():
    if not tf.test.is_built_with_cuda():
        needs.skip_without("GPU-kernels")


def test_the_check_can_fail():
    def host_only(x):
        return tf.strings.lower(tf.as_string(sum(x + n for n in range(20))))

    host_ops = ops_without_gpu_kernels(tf.function(host_only).get_concrete_function(tf.ones(2)))
    assert "StringLower" in {op for op, *_ in host_ops}

    def gather(x):
        return tf.gather(x, tf.cast(sum(tf.size(x) + n for n in range(20)), tf.int64))

    for kind, count in ((tf.int32, 1), (tf.int64, 0)):
        graph = tf.function(gather).get_concrete_function(tf.TensorSpec([None], kind))
        assert len(ops_without_gpu_kernels(graph)) == count


def test_als_has_gpu_kernels(data):
    rows = batched.group_rows(data.likes * 2, 8)
    users = tf.zeros((300, 8))
    items = sweeps.Side(tf.zeros((200, 8)))
    shared = sweeps.Strengths.of(1, 0, 1, 1).for_users(items)
    noise = Noise(tf.constant(1.0), tf.constant([0, 0], tf.int64))
    likes = sweeps.Sweeper(data.likes, 8).by_user.tensor
    graphs = [
        batched.update.graph_for(users, rows, shared, users, None),
        batched.likes_error.graph_for(rows, users, shared),
        tf.function(shaken, autograph=False).get_concrete_function(users, likes, shared, noise),
    ]
    assert set().union(*map(ops_without_gpu_kernels, graphs)) == set()


@pytest.mark.parametrize(
    "arguments", [{}, {"preset": "paper"}, {"encoder": "cnn"}, {"encoder": "rnn"}]
)
def test_the_train_step_has_gpu_kernels(data, arguments, monkeypatch):
    monkeypatch.setattr("cdlkeras.layers.sparse_products.has_gpu", lambda: True)
    model = small_model(**arguments)
    graphs = []

    def trace(*_):
        graphs.append(tf.function(model.train_step, autograph=False).get_concrete_function(rows))
        tensors = {model.reads: model.feed().tensors[model.reads]}
        graphs.append(model.encoding.graph.graph_for(tensors, tf.constant(200, tf.int64), False))

    rows = tf.range(4)
    watcher = keras.callbacks.LambdaCallback(on_train_end=trace)
    model.fit(data, epochs=1, steps_per_epoch=1, verbose=0, callbacks=[watcher])
    step, encode = graphs
    assert ops_without_gpu_kernels(step) | ops_without_gpu_kernels(encode) == set()


def test_training_works_with_the_jit_setting_of_a_gpu_machine(data, monkeypatch):
    model = small_model()
    with monkeypatch.context() as patch:
        gpu = tf.config.PhysicalDevice("/physical_device:GPU:0", "GPU")
        patch.setattr(tf.config, "list_physical_devices", lambda *_: [gpu])
        plain = keras.Sequential()
        plain.compile("adam", jit_compile="auto")
        model.compile("adam", jit_compile="auto")
    assert (plain.jit_compile, model.jit_compile) == (True, False)
    assert np.isfinite(model.fit(data, epochs=1, verbose=0).history["loss"]).all()
    assert_solved(model)


@pytest.mark.parametrize("setting", [True, False])
def test_a_gpus_solver_runs_without_tf32_and_leaves_the_setting_alone(data, setting, monkeypatch):
    config = tf.config.experimental
    during = []
    solve = batched.update

    def watched(*arguments):
        during.append(config.tensor_float_32_execution_enabled())
        return solve(*arguments)

    monkeypatch.setattr(sweeps, "has_gpu", lambda: True)
    monkeypatch.setattr(batched, "update", watched)
    config.enable_tensor_float_32_execution(setting)
    try:
        model = small_model()
        model.fit(data, epochs=1, steps_per_epoch=1, verbose=0)
        assert_solved(model)
        assert (set(during), config.tensor_float_32_execution_enabled()) == ({False}, setting)
    finally:
        config.enable_tensor_float_32_execution(True)
