"""The rate of given weights, the warning of collapsed codes, and fits that fail."""

import keras
import numpy as np
import pytest

import cdlkeras
from cdlkeras import CDLError
from cdlkeras.training.presets import preset_named
from tests.support import assert_solved, small_model

USUAL_RATE = preset_named("default").learning_rate


def backbone(data, depth=1, width=16):
    """The deeper and wider it is, the further one step at the usual rate moves its codes."""
    bag = keras.Input((len(data.vocabulary),), name="bag")
    x = keras.layers.Dense(width)(bag)
    for _ in range(depth - 1):
        x = keras.layers.LayerNormalization()(x + keras.layers.Dense(width, "gelu")(x))
    return keras.Model(bag, x if depth == 1 else keras.layers.Dense(16)(x))


def steps_of(model, data, *weights, epochs=1):
    """How far one step of Adam moves each weight at most, which at first is its rate."""
    before = [weight.numpy() for weight in weights]
    model.fit(data, epochs=epochs, steps_per_epoch=1, verbose=0)
    return [np.abs(now.numpy() - then).max() for now, then in zip(weights, before, strict=True)]


@pytest.mark.parametrize(
    "rate", [5e-5, keras.optimizers.schedules.CosineDecay(0.0, 1000, 0, "", 5e-5, 100)]
)
def test_a_compiled_backbone_keeps_its_rate_inside_any_encoder(data, rate, tmp_path):
    inner = backbone(data)
    inner.compile(keras.optimizers.Adam(rate))
    bag = keras.Input(inner.input.shape[1:], name="bag")
    model = small_model(encoder=keras.Model(bag, keras.layers.Dense(16)(inner(bag))))
    assert steps_of(model, data, inner.weights[0]) == pytest.approx([5e-5], rel=0.05)

    model.save(tmp_path / "model.keras")
    loaded = cdlkeras.load(tmp_path / "model.keras")
    of_backbone, of_decoder = steps_of(
        loaded, data, loaded.encoder.weights[0], loaded.decoder.trainable_weights[0]
    )
    assert of_backbone < 6e-5
    assert of_decoder == pytest.approx(USUAL_RATE, rel=0.1)


def test_given_weights_get_the_usual_rate_only_if_their_codes_can_bear_it(data):
    keras.utils.set_random_seed(0)
    rates = []
    for encoder in (backbone(data), backbone(data, depth=6, width=256)):
        model = small_model(encoder=encoder)
        model.fit(data, epochs=1, steps_per_epoch=1, verbose=0)
        rates += steps_of(model, data, encoder.weights[-2])
    assert rates[0] == pytest.approx(USUAL_RATE, rel=0.1)
    assert 1e-5 < rates[1] < USUAL_RATE / 2


def test_the_users_own_optimizer_decides(data):
    encoder = backbone(data)
    encoder.compile(keras.optimizers.Adam(5e-5))
    model = small_model(encoder=encoder)
    model.compile(keras.optimizers.Adam(1e-3))
    assert steps_of(model, data, encoder.weights[0]) == pytest.approx([1e-3], rel=0.05)


def test_collapsed_codes_are_warned_of_once_with_the_rate(data):
    bag = keras.Input((len(data.vocabulary),), name="bag")
    hidden = keras.layers.Dense(16, "relu")
    model = small_model(encoder=keras.Model(bag, keras.layers.Dense(16)(hidden(bag))))
    model.compile(keras.optimizers.Adam(0.003))
    kill = keras.callbacks.LambdaCallback(
        on_epoch_begin=lambda epoch, _: epoch == 1 and hidden.bias.assign(np.full(16, -99.0))
    )
    with pytest.warns(UserWarning, match="codes have collapsed.*rate of 0.003") as warned:
        model.fit(data, epochs=3, callbacks=[kill], verbose=0)
    assert sum("collapsed" in str(warning.message) for warning in warned) == 1


def test_a_fit_that_diverges_leaves_the_model_as_it_was(model, split, tmp_path):
    model.add_items("loaf", "rye bread")
    model.update_user("eve", ["loaf", "b1"])
    lists = model.recommend(["u1", "eve"])
    weights = model.get_weights()
    more = cdlkeras.Dataset.from_files({"user": ["zoe"], "item": ["b2"]})

    def ruin(epoch, logs):
        if epoch == 1:  # after a sweep has replaced U and V
            weight = model.encoder.trainable_weights[0]
            weight.assign(np.nan * weight.numpy())

    callback = keras.callbacks.LambdaCallback(on_epoch_begin=ruin)
    with pytest.raises(CDLError, match="diverged in epoch 2"):
        model.fit(more, epochs=2, callbacks=[callback], verbose=0)
    assert model.recommend(["u1", "eve"]) == lists
    assert "zoe" not in model.data.user_ids
    for now, before in zip(model.get_weights(), weights, strict=True):
        np.testing.assert_array_equal(now, before)
    model.save(tmp_path / "model.keras")
    assert cdlkeras.Recommender.load(tmp_path / "model.keras").recommend(["u1", "eve"]) == lists
    model.fit(more, epochs=1, verbose=0)
    assert_solved(model)


@pytest.mark.parametrize("calibrate", [False, True])
def test_a_first_fit_that_diverges_can_be_tried_again(split, plain, trained, calibrate):
    model = small_model(calibrate=calibrate)
    model.compile(keras.optimizers.SGD(1e30))
    with pytest.raises(CDLError, match="diverged"):
        model.fit(split[0], epochs=2, verbose=0)
    with pytest.raises(CDLError, match="not been trained"):
        model.recommend("u1")

    untroubled = trained if calibrate else plain
    model.compile(type(untroubled.optimizer).from_config(untroubled.optimizer.get_config()))
    model.fit(split[0], epochs=4, verbose=0)
    np.testing.assert_allclose(
        model.item_factors.numpy(), untroubled.item_factors.numpy(), atol=1e-4
    )


def test_steps_of_your_own_that_diverge_cannot_reach_the_file(model, tmp_path):
    path = tmp_path / "model.keras"
    model.save(path)
    saved = path.read_bytes()
    model.compile(keras.optimizers.SGD(1e38))
    for _ in range(3):
        model.train_on_batch(np.arange(50))
    for use in (lambda: model.recommend("u1"), lambda: model.save(path)):
        with pytest.raises(CDLError, match="diverged"):
            use()
    assert path.read_bytes() == saved
