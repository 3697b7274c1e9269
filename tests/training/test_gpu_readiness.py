"""What TensorFlow can tell about a GPU without having one."""

import keras
import numpy as np
import pytest
import tensorflow as tf

from benchmarks.kernels import ops_that_leave_a_gpu
from cdlkeras import layers
from cdlkeras.als import batched
from cdlkeras.als.sweeps import Side, Strengths
from tests import needs
from tests.support import assert_solved, small_model


@pytest.fixture(autouse=True)
def needs_gpu_kernels():
    if not tf.test.is_built_with_cuda():
        needs.skip_without("GPU-kernels")


def strays_of(function, *arguments):
    graph = tf.function(function, autograph=False).get_concrete_function(*arguments)
    return {op for op, *_ in ops_that_leave_a_gpu(graph)}


def test_the_check_finds_ops_without_a_kernel_and_kernels_that_run_on_the_host():
    assert "StringLower" in strays_of(lambda x: tf.strings.lower(tf.as_string(x)), tf.ones(2))
    indices = tf.TensorSpec([None, 2], tf.int64)
    assert strays_of(lambda x: tf.unstack(x, axis=1), indices) >= {"Unpack"}
    assert strays_of(lambda x: x[:, 0] + tf.shape(x, tf.int64)[0], indices) == set()
    assert "AddV2" in strays_of(lambda x: x + 1, tf.TensorSpec([None], tf.int32))


def test_the_solver_stays_on_a_gpu(data, as_on_a_gpu):
    rows = batched.group_rows(data.likes * 2, 8)
    shared = Strengths(1, 0, 1, 1).for_users(Side(np.zeros((200, 8)), batched))

    def half_a_sweep(fixed, prior):
        return batched.update(rows, shared._replace(fixed=fixed), prior, prior)

    assert strays_of(half_a_sweep, shared.fixed, tf.zeros((300, 8))) == set()


@pytest.mark.parametrize(
    "arguments", [{}, {"preset": "paper"}, {"encoder": "cnn"}, {"encoder": "rnn"}]
)
def test_a_step_and_the_encoding_stay_on_a_gpu(data, arguments, as_on_a_gpu):
    if arguments == {"preset": "paper"}:
        arguments = arguments | {"decoder": layers.SigmoidDecoder([200], samples=50)}
    model = small_model(**arguments)
    model.fit(data, epochs=1, steps_per_epoch=1, verbose=0)
    rows = tf.TensorSpec([None], tf.int64)
    strays = strays_of(model.train_step, rows)
    strays |= strays_of(lambda rows: model.code(model.item_batch(rows)), rows)
    assert strays == {"PyFunc", "EnsureShape"}  # by which the host hands over the batch


@pytest.mark.parametrize("kind", [layers.CNNEncoder, layers.RNNEncoder])
def test_a_repeated_word_never_reaches_cusparse(kind):
    """Its products are undefined for a row that holds a column twice."""
    encoder = kind(factors=8, vocabulary_size=9)
    graph = tf.function(encoder).get_concrete_function(tf.constant([[4, 9, 4, 0]])).graph
    assert not [op for op in graph.get_operations() if "CSR" in op.type]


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
