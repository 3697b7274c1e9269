"""Overrides, extra outputs and metrics count in `fit`, and a subclass is a whole model."""

import json
import zipfile
from functools import partial

import keras
import numpy as np
import pytest

import cdlkeras
from cdlkeras import CDL, CDLError, Recommender
from cdlkeras.callbacks import PosteriorSampling
from tests.support import FIXED, as_array, assert_solved, ids_of, small_model

SMALL = {"factors": 16, "calibrate": False} | FIXED


@keras.saving.register_keras_serializable("tests")
class WithHead(CDL):
    def __init__(self, head_units=1, **kwargs):
        super().__init__(**kwargs)
        self.head = keras.layers.Dense(head_units, name="head")

    def call(self, content, training=False):
        code, reconstruction = super().call(content, training)
        return code, reconstruction, self.head(code)


@keras.saving.register_keras_serializable("tests")
class Projected(CDL):
    """Its item vector is not the encoder's output, and one layer serves only its loss."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.projection = keras.layers.Dense(16)
        self.critic = keras.layers.Dense(1)

    def call(self, content, training=False):
        code, reconstruction = super().call(content, training)
        return self.projection(code), reconstruction

    def compute_loss(self, x=None, y=None, y_pred=None, sample_weight=None):
        penalty = keras.ops.mean(keras.ops.square(self.critic(y_pred[0]) - 1))
        return super().compute_loss(x, y, y_pred, sample_weight) + 1000 + penalty


@pytest.fixture(scope="module")
def projected(data):
    model = Projected(**SMALL)
    logs = model.fit(data.split(0.2, by="item")[0], epochs=2, verbose=0).history
    return model, logs


def test_overrides_of_call_and_compute_loss_count(projected):
    model, logs = projected
    assert min(logs["loss"] + logs["objective"]) > 1000
    assert model.critic.bias.numpy()[0] > 0
    bags = model.data.content.bag.toarray()
    cold = model.data.like_counts() == 0
    np.testing.assert_allclose(
        model.item_factors.numpy()[cold], as_array(model(bags)[0])[cold], atol=1e-5
    )
    assert_solved(model)


def test_a_subclass_saves_loads_and_retrains(projected, tmp_path):
    model, _ = projected
    path = tmp_path / "model.keras"
    model.save(path)
    loaded = cdlkeras.load(path)
    assert type(loaded) is Projected
    for ours, theirs in zip(loaded.get_weights(), model.get_weights(), strict=True):
        np.testing.assert_array_equal(ours, theirs)

    live = Recommender.load(path)
    assert live.recommend("u1") == model.recommend("u1")
    np.testing.assert_allclose(live.encode("rye"), model.encode("rye"), atol=1e-6)
    assert type(cdlkeras.retrain(path, epochs=1, verbose=False)) is Projected


@pytest.mark.tensorflow
def test_a_subclass_exports(projected, tmp_path):
    import tensorflow as tf

    model, _ = projected
    model.save(tmp_path / "model.keras")
    Recommender.load(tmp_path / "model.keras").export(tmp_path / "served")
    encode_text = tf.saved_model.load(str(tmp_path / "served")).signatures["encode_text"]
    served = encode_text(text=tf.constant(["rye"]))["vector"][0]
    np.testing.assert_allclose(served, model.encode("rye"), atol=1e-6)


def test_sampling_goes_through_the_overrides_too(projected, tmp_path):
    projected[0].save(tmp_path / "model.keras")
    model = cdlkeras.load(tmp_path / "model.keras")
    logs = model.fit(model.data, verbose=0, callbacks=[PosteriorSampling(2, burn_in=1)]).history
    assert min(logs["loss"]) > 1000


def test_an_extra_output_takes_a_compiled_loss_and_metric(data, tmp_path):
    about_baking = np.float32([["rye" in title.lower()] * 2 for title in data.content.titles])
    model = WithHead(head_units=2, **SMALL)
    model.compile(keras.optimizers.Adam(0.02), [None, None, "mse"], metrics=[None, None, "mae"])
    with pytest.raises(CDLError, match="needs its targets as y="):
        model.fit(data)
    with pytest.raises(CDLError, match="200 rows"):
        model.fit(data, y=about_baking[:9])
    logs = model.fit(data, y=about_baking + 3, epochs=5, verbose=0).history
    assert logs["compiled_loss"][-1] < logs["compiled_loss"][0] / 2
    assert logs["mae"][-1] < logs["mae"][0]
    terms = ("encoder_loss", "reconstruction_loss", "compiled_loss")
    assert logs["loss"][0] == pytest.approx(sum(logs[term][0] for term in terms), rel=1e-4)

    model.save(tmp_path / "model.keras")
    loaded = cdlkeras.load(tmp_path / "model.keras")
    np.testing.assert_array_equal(loaded.head.kernel.numpy(), model.head.kernel.numpy())


def test_an_encoders_metric_and_loss_are_logged(data):
    has_metric = keras.backend.backend() != "jax"  # where Keras allows none in `call`

    class Watched(keras.layers.Dense):
        def __init__(self):
            super().__init__(16)
            self.size = keras.metrics.Mean(name="code_size")

        def call(self, bag):
            if has_metric:
                self.size.update_state(7.0)
            self.add_loss(keras.ops.convert_to_tensor(1000.0))
            return super().call(bag)

    logs = small_model(encoder=Watched(), reads="bag").fit(data, epochs=1, verbose=0).history
    assert (logs["code_size"], logs["weight_loss"]) == ([7 * has_metric], [1000])


def test_an_override_of_loss_terms_still_counts(data):
    class Penalised(CDL):
        def loss_terms(self, batch, targets, items, training=True):
            return super().loss_terms(batch, targets, items, training) | {"fine": 9.0}

    assert Penalised(**SMALL).fit(data, epochs=1, verbose=0).history["loss"][0] > 9


def test_a_reconstruction_that_the_loss_would_not_see_is_warned_of(data):
    class Halved(CDL):
        def call(self, content, training=False):
            code, reconstruction = super().call(content, training)
            return code, reconstruction / 2

    with pytest.warns(UserWarning, match="reconstruction of its own"):
        Halved(**SMALL).fit(data, epochs=1, steps_per_epoch=1, verbose=0)


def test_a_step_that_was_written_for_tensorflow_runs_or_says_what_differs(data):
    class OwnStep(CDL):
        def train_step(self, rows):
            x = self.item_batch(rows)
            return {"loss": self.compute_loss(x, y_pred=self(x, training=True))}

    fit = partial(OwnStep(**SMALL).fit, data, epochs=1, steps_per_epoch=1, verbose=0)
    if keras.backend.backend() == "tensorflow":
        assert fit().history["loss"][0] > 0
    else:
        with pytest.raises(CDLError, match=r"Under JAX|Only under TensorFlow"):
            fit()


def test_a_decoder_of_your_own_needs_no_build(data):
    class Decoder(keras.layers.Layer):
        reconstructs = "bag"

        def __init__(self):
            super().__init__()
            self.dense = keras.layers.Dense(len(data.vocabulary), kernel_initializer="zeros")

        def call(self, code):
            return self.dense(code)

        def error(self, code, clean, training=False):
            clean = keras.ops.convert_to_tensor(clean, sparse=False)
            return keras.ops.sum(keras.ops.square(self(code) - clean), axis=1)

    model = small_model(decoder=Decoder())
    model.fit(data, epochs=1, steps_per_epoch=1, verbose=0)
    assert model.decoder.dense.kernel.numpy().any()


def test_a_step_that_fails_at_once_leaves_the_weights(model, monkeypatch):
    before = model.encoder.get_weights()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(CDL, "weight_loss", lambda *_: 1 / 0)
        model.fit(model.data, epochs=1, verbose=0)
    np.testing.assert_array_equal(model.encoder.get_weights(), before)
    assert len(model.recommend("u1")) == 10


def test_a_file_cannot_have_a_module_imported(model_path, write, tmp_path, monkeypatch):
    write("planted.py", "open(__file__ + '.ran', 'w')\nclass Planted: pass")
    monkeypatch.syspath_prepend(tmp_path)
    path = tmp_path / "model.keras"
    with zipfile.ZipFile(model_path) as source, zipfile.ZipFile(path, "w") as target:
        config = json.loads(source.read("config.json"))
        names = {"module": "planted", "class_name": "Planted", "registered_name": "Planted"}
        target.writestr("config.json", json.dumps(config | names))
        target.writestr("model.weights.h5", source.read("model.weights.h5"))
    for opens in (cdlkeras.load, cdlkeras.retrain):
        with pytest.raises(CDLError, match=r"needs Planted.*--import MODULE"):
            opens(path)
    assert ids_of(Recommender.load(path).recommend("u1"))
    assert not (tmp_path / "planted.py.ran").exists()
