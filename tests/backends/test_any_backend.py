"""What differs between backends, or between a CPU and a GPU. CI runs this under each backend."""

import keras
import numpy as np
import pytest
import scipy.sparse as sp

import cdlkeras
from cdlkeras import CDLError, Recommender, layers
from cdlkeras.als import batched
from cdlkeras.als.equations import Noise
from cdlkeras.als.sweeps import Side, Strengths, Sweeper
from cdlkeras.backends import backend
from cdlkeras.callbacks import PosteriorSampling
from tests.support import assert_solved, small_model, write_csv

NAME = keras.backend.backend()


def test_a_whole_fit_takes_a_gpus_paths(shop, as_on_a_gpu, shop_model, tmp_path):
    """With self-tuning, columns, a checkpoint within an epoch, a live change and sampling."""
    data = cdlkeras.Dataset.from_files(*shop)
    model = cdlkeras.CDL(24)
    checkpoint = keras.callbacks.ModelCheckpoint(tmp_path / "m.keras", save_freq=20)
    model.fit(data, epochs=2, verbose=0, callbacks=[checkpoint])
    assert_solved(model)
    assert_solved(cdlkeras.load(tmp_path / "m.keras"))
    assert model.data.origin.encoder["by_epoch"][-1] == pytest.approx(
        shop_model.data.origin.encoder["by_epoch"][-1], abs=0.03
    )

    model.add_items("new", "red lamp", columns={"brand": "Alder"})
    model.update_user("0", "new")
    model.fit(model.data, verbose=0, callbacks=[PosteriorSampling(2, burn_in=1)])
    assert model.recommend("0")[0].std > 0


def tf32_is_on():
    if NAME == "tensorflow":
        import tensorflow as tf

        return tf.config.experimental.tensor_float_32_execution_enabled()
    if NAME == "jax":
        import jax

        return jax.config.jax_default_matmul_precision != "highest"
    import torch

    return torch.backends.cuda.matmul.fp32_precision == "tf32"


def test_the_solver_runs_without_tf32_and_leaves_the_setting_alone(monkeypatch, request):
    if NAME == "torch":  # the only one in which it is not on already
        import torch

        torch.backends.cuda.matmul.fp32_precision = "tf32"
        request.addfinalizer(lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "none"))
    during = []
    for name in ("_gram", "_whitened", "_solve_batch", "_in_order"):
        real = getattr(batched, name)
        watched = lambda *x, real=real: during.append(tf32_is_on()) or real(*x)  # noqa: E731
        monkeypatch.setattr(batched, name, watched)
    sweeper = Sweeper(sp.eye_array(3).tocsr(), 3, batched)
    sweeper.users(Side(np.eye(3), batched), Strengths(1, 0, 1, 1))
    assert (during, tf32_is_on()) == ([False] * 4, True)


def test_half_a_sweep_needs_no_value_from_the_device(data, as_on_a_gpu):
    """It runs on tensors that have only a shape. Reading one would raise an error."""
    shared = Strengths(1, 0.1, 1, 1).for_users(Side(np.zeros((200, 64))))

    def half_a_sweep(fixed, prior):
        rows = batched.group_rows(data.likes, 64)
        return batched.update(rows, shared._replace(fixed=fixed), prior, prior)

    if NAME == "torch":
        with keras.device("meta"):
            solved = half_a_sweep(keras.ops.zeros((200, 64)), keras.ops.zeros((300, 64)))
    elif NAME == "jax":
        import jax

        with jax.disable_jit():  # a function with compiler options cannot be traced by another
            solved = jax.eval_shape(half_a_sweep, *map(keras.ops.zeros, [(200, 64), (300, 64)]))
    else:
        solved = backend.jit(half_a_sweep)(keras.ops.zeros((200, 64)), keras.ops.zeros((300, 64)))
    assert tuple(solved.shape) == (300, 64)


def test_a_draw_needs_no_sparse_product_on_the_device(monkeypatch):
    """A GPU refuses one of more than 2^31 likes x factors."""
    monkeypatch.setattr(backend, "to_sparse", lambda _: pytest.fail("It made a sparse tensor."))
    sweeper = Sweeper(sp.csr_array(np.ones((5, 5), np.float32)), 3, batched)
    noise = Noise(0.001, np.random.default_rng(0))
    draw = sweeper.users(Side(np.zeros((5, 3)), batched), Strengths(1, 0.01, 1, 1), noise)
    assert draw.on_host().std() == pytest.approx(0.001**0.5, rel=0.5)


def test_a_step_follows_popularity_when_the_likes_change(split):
    """The lift is a constant of the compiled step, and no shape tells that it has changed."""
    model = small_model(popularity=1.0, noise=0, lambda_n=0)
    model.compile(keras.optimizers.SGD(0.0))
    for likes in reversed(split):
        logs = model.fit(likes, epochs=1, batch_size=200, verbose=0).history
    assert logs["encoder_loss"][0] < 2
    model.update_user("fan", model.data.item_ids[:100])
    for _ in range(2):
        logged = model.train_on_batch(np.arange(200), return_dict=True)["encoder_loss"]
        offsets = model.item_offsets()
        offsets[:, -1] -= model.latent.log_counts
        assert logged == pytest.approx(np.square(offsets).sum(axis=1).mean() / 2, rel=1e-3)
        model.update_factors()


@pytest.mark.filterwarnings("error:Gradients do not exist")
def test_a_fit_in_which_no_weight_has_a_gradient(data):
    encoder = layers.SDAEEncoder(trainable=False)
    model = small_model(encoder=encoder, decoder=layers.SoftmaxDecoder(), lambda_n=0)
    model.fit(data, epochs=1, steps_per_epoch=1, verbose=0)
    assert_solved(model)


def test_a_checkpoint_during_sampling_has_the_models_own_optimizer(model, tmp_path):
    steps = int(model.optimizer.iterations)
    checkpoint = keras.callbacks.ModelCheckpoint(tmp_path / "m.keras", save_freq=20)
    model.fit(model.data, verbose=0, callbacks=[PosteriorSampling(2, burn_in=1), checkpoint])
    assert int(cdlkeras.load(tmp_path / "m.keras").optimizer.iterations) == steps


def test_the_command_trains_and_writes_to_tensorboard(data, run, tmp_path):
    likes, items = write_csv(data, tmp_path)
    files = ("--interactions", likes, "--items", items, "--out", tmp_path / "m.keras")
    run("train", *files, "--factors", 8, "--epochs", 1, "--logdir", tmp_path / "logs")
    assert len(Recommender.load(tmp_path / "m.keras").recommend("u1")) == 10
    assert {path.parent.name for path in tmp_path.rglob("events*")} == {"train", "cdl"}


def test_what_only_tensorflow_does_names_the_way(model, answers, run, monkeypatch, tmp_path):
    if NAME == "tensorflow":
        monkeypatch.setattr(keras.backend, "backend", lambda: "jax")
    for exports in (model.export, answers.export):
        with pytest.raises(CDLError, match="export that file under TensorFlow"):
            exports(tmp_path / "served")
    with pytest.raises(CDLError, match=r"raw text needs.*KERAS_BACKEND=tensorflow"):
        cdlkeras.CDL(8, keras.layers.Dense(8), reads="text")
    complaint = run("train", "--all-gpus", "--out", tmp_path / "m.keras", status=1)
    assert "--all-gpus needs Keras's TensorFlow backend" in complaint
