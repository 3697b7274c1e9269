"""Steps of one's own on a CDL never leave V stale in silence, and self-tuning takes none."""

import weakref

import keras
import numpy as np
import pytest

import cdlkeras
from cdlkeras import CDL, CDLError, Recommender
from tests.support import as_array, assert_solved, small_model


def assert_solved_around_the_network(model):
    codes = model.encode(bag=model.data.content.bag)
    np.testing.assert_allclose(model.latent.codes.numpy(), codes, atol=1e-5)
    assert_solved(model)


def test_train_on_batch_and_update_factors(model):
    def clean_loss():
        x = model.item_batch(np.arange(200))
        return as_array(model.loss_terms(x, x["target"], 200, training=False)["encoder_loss"])

    loss_before = clean_loss()
    for _ in range(20):
        assert model.train_on_batch(np.arange(200), return_dict=True)["loss"] > 0
    assert clean_loss() < loss_before
    with pytest.warns(UserWarning, match="update_factors"):
        before = model.item_factors.numpy()
    model.update_factors()
    assert not np.allclose(model.item_factors.numpy(), before)
    assert_solved_around_the_network(model)

    model.add_items("loaf", "rye")
    model.update_user("baker", "loaf")
    assert np.isfinite(model.train_on_batch([200, 3])).all()
    model.update_factors()
    assert model.item_offsets()[200].any()


@pytest.mark.parametrize("batch", [np.ones((4, 9)), [200], [-1], [0.5], []])
def test_train_on_batch_takes_only_rows(trained, batch):
    with pytest.raises(CDLError, match="takes items' rows"):
        trained.train_on_batch(batch)


def test_an_untrained_model_names_fit():
    for call in (lambda: CDL().train_on_batch([0]), CDL().update_factors):
        with pytest.raises(CDLError, match="Call fit first"):
            call()


@pytest.mark.tensorflow
def test_after_a_loop_of_your_own_asking_and_saving_solve_by_themselves(model, tmp_path):
    import tensorflow as tf

    optimizer = keras.optimizers.SGD(0.05)
    optimizer.build(model.trainable_weights)

    @tf.function
    def step(rows):
        x = model.item_batch(rows)
        with tf.GradientTape() as tape:
            loss = model.compute_loss(x, y_pred=model(x, training=True))
        optimizer.apply(tape.gradient(loss, model.trainable_weights))

    model.add_items("loaf", "rye")  # which the step is the first to see
    before = model.score("u1", "b1")
    step(tf.range(2))
    assert model.score("u1", "b1") != before
    assert_solved_around_the_network(model)

    step(tf.range(2))
    model.save(tmp_path / "model.keras")
    assert_solved_around_the_network(cdlkeras.load(tmp_path / "model.keras"))
    assert Recommender.load(tmp_path / "model.keras").recommend("u1") == model.recommend("u1")


def test_listing_the_weights_writes_nothing_and_they_show_live_changes(model, model_path):
    weights = model.weights
    model.add_items("loaf", "rye")
    model.update_user("baker", "loaf")
    assert all(a is b for a, b in zip(model.weights, weights, strict=True))
    assert model.variables
    assert model.latent.revision() == cdlkeras.load(model_path).latent.revision()

    assert [w.shape[0] for w in weights if w.name in ("items", "users")] == [201, 301]
    for weight, values in zip(weights, model.get_weights(), strict=True):
        np.testing.assert_array_equal(weight.numpy(), values)


def test_an_assignment_reaches_the_answers_and_spares_what_was_handed_out(plain_path):
    model = cdlkeras.load(plain_path)
    model.update_user("baker", "b1")
    before = model.score("u1", "b1")
    users = model.fitted_state.learned().factors.users
    copy = users.copy()
    model.user_factors.assign(2 * copy)
    assert model.score("u1", "b1") == pytest.approx(2 * before, rel=1e-5)
    np.testing.assert_array_equal(users, copy)


def test_weights_that_are_set_together_are_left_as_they_are(model):
    weights = model.get_weights()
    before = model.recommend("u1")
    model.fit(model.data, epochs=1, verbose=0)
    assert model.recommend("u1") != before
    model.set_weights(weights)
    assert model.recommend("u1") == before


@pytest.mark.parametrize("is_built", [True, False])
def test_self_tuning_leaves_a_backbone_to_its_callbacks(is_built, data):
    pretrained = np.float32(np.random.default_rng(0).normal(size=(len(data.vocabulary), 16)))
    dense = keras.layers.Dense(16, kernel_initializer=keras.initializers.Constant(pretrained))
    backbone = keras.Sequential([dense, keras.layers.BatchNormalization()])
    if is_built:
        backbone.build((None, len(data.vocabulary)))
    at_first_epoch = []
    callbacks = [
        keras.callbacks.LambdaCallback(
            on_train_begin=lambda _: at_first_epoch.extend(backbone.get_weights())
        ),
        keras.callbacks.LearningRateScheduler(lambda epoch: 0.0),
    ]
    model = small_model(encoder=backbone, reads="bag", lambda_v=None, calibrate=True)
    model.fit(data, epochs=1, verbose=0, callbacks=callbacks)
    assert model.data.origin.results, "the trial fit ran"
    np.testing.assert_array_equal(dense.kernel.numpy(), pretrained)
    moving_mean = at_first_epoch[-2]
    assert not moving_mean.any()
    assert_solved_around_the_network(model)


def test_a_view_that_a_callback_took_does_not_keep_an_old_u_alive(data):
    model = small_model()
    views = []
    was_freed = []

    def look(epoch, logs):
        was_freed.extend(view() is None for view in views)
        views[:] = [weakref.ref(model.fitted_state.learned())]

    model.fit(
        data, epochs=3, callbacks=[keras.callbacks.LambdaCallback(on_epoch_end=look)], verbose=0
    )
    assert was_freed == [True, True]
