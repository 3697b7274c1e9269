import re

import keras
import numpy as np
import pytest
import scipy.sparse as sp

from cdlkeras import CDL, CDLError, Dataset, callbacks
from cdlkeras.training import memory
from tests.support import as_array, assert_solved, ids_of, popularity_metrics, small_model


def test_beats_popularity_by_far(trained, split):
    ours = trained.evaluate(split[1], 20)
    popular = popularity_metrics(*split, [20])
    assert ours["recall@20"] > 1.8 * popular["recall@20"]
    assert_solved(trained)


def test_is_a_keras_model_with_two_outputs_and_u_and_v_as_weights(trained):
    bag = trained.data.content.bag[:3].toarray()
    code, reconstruction = map(as_array, trained(bag))
    assert (code.shape, reconstruction.shape) == ((3, 16), bag.shape)
    np.testing.assert_allclose(code, trained.encode(bag=bag), atol=1e-6)
    np.testing.assert_allclose(trained.predict(bag, verbose=0)[1], reconstruction, atol=1e-6)
    frozen = set(map(id, trained.non_trainable_weights))
    assert {id(trained.user_factors), id(trained.item_factors)} <= frozen


def test_the_summary_names_the_layers_and_their_shapes(trained):
    lines = []
    trained.summary(print_fn=lambda text, **_: lines.append(text))
    text = "".join(lines)
    assert all(
        name in text for name in ("corruption", "encoder", "decoder", "factors", "(None, 16)")
    )
    assert "?" not in text


@pytest.fixture(scope="module")
def six_epochs(split):
    """As `trained`, with two more epochs: the model, its logs, and V after each epoch."""
    model = small_model(calibrate=True)
    items_by_epoch = []
    watcher = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: items_by_epoch.append(model.item_factors.numpy())
    )
    history = model.fit(split[0], epochs=6, verbose=0, callbacks=[watcher]).history
    return model, history, items_by_epoch


def test_one_seed_gives_one_result(trained, six_epochs, split):
    _, _, items_by_epoch = six_epochs
    np.testing.assert_array_equal(items_by_epoch[3], trained.item_factors.numpy())
    other_seed = small_model(seed=1, calibrate=True)
    other_seed.fit(split[0], epochs=4, verbose=0)
    assert not np.allclose(other_seed.item_factors.numpy(), trained.item_factors.numpy())


def test_fitting_again_continues_as_if_never_stopped(model, six_epochs, split):
    history = model.fit(split[0], epochs=2, verbose=0).history
    straight, expected, _ = six_epochs
    np.testing.assert_allclose(model.item_factors.numpy(), straight.item_factors.numpy(), atol=1e-6)
    assert history["objective"] == pytest.approx(expected["objective"][4:])
    assert expected["objective"][-1] < expected["objective"][0]
    terms = ("rating", "user", "offset", "reconstruction", "weight")
    assert history["objective"][0] == pytest.approx(sum(history[f"{t}_loss"][0] for t in terms))


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_an_identity_matrix_with_more_factors_than_items_gives_no_nan(preset):
    model = CDL(15, preset=preset)
    history = model.fit(Dataset.from_matrices(sp.eye(10), sp.eye(10)), epochs=3, verbose=0).history
    assert all(np.isfinite(values).all() for values in [*history.values(), *model.get_weights()])
    assert len(model.recommend(0, 20)) == 9


def test_likes_alone_are_enough_when_every_text_is_the_same(split):
    train = Dataset.from_matrices(split[0].likes, texts=["book"] * 200)
    test = Dataset.from_matrices(split[1].likes)
    model = small_model()
    model.fit(train, verbose=0)
    assert (
        model.evaluate(test, 20)["recall@20"]
        > 1.3 * popularity_metrics(train, test, [20])["recall@20"]
    )


@pytest.mark.parametrize(
    "optimizer",
    [
        "rmsprop",
        lambda: keras.optimizers.SGD(
            keras.optimizers.schedules.CosineDecay(0.05, 40), 0.9, clipnorm=1
        ),
        lambda: keras.optimizers.AdamW(use_ema=True, ema_momentum=0.9),
    ],
)
def test_any_optimizer_works(split, optimizer):
    model = small_model()
    model.compile(optimizer() if callable(optimizer) else optimizer)
    errors = model.fit(split[0], epochs=3, verbose=0).history["reconstruction_loss"]
    assert errors[-1] < errors[0]
    assert int(model.optimizer.iterations) == 3 * 13
    assert_solved(model)


def test_training_on_a_grown_data_set_keeps_what_was_learned(model, split):
    before = model.evaluate(split[1], 20)["recall@20"]
    words = model.encoder.words.kernel.numpy()
    likes = {"user": ["new", "new", "u0"], "item": ["fresh", "b3", "fresh"]}
    model.fit(
        Dataset.from_files(likes, {"item": ["fresh"], "title": ["Rye scones"]}), epochs=1, verbose=0
    )
    assert (model.data.likes.shape, model.data.likes.nnz) == ((301, 201), split[0].likes.nnz + 3)
    assert model.data.content.titles[:200] == split[0].content.titles
    assert model.evaluate(split[1], 20)["recall@20"] > 0.95 * before
    assert np.corrcoef(words.ravel(), model.encoder.words.kernel.numpy().ravel())[0, 1] > 0.95
    assert "fresh" not in ids_of(model.recommend("new", 500))
    assert_solved(model)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"factors": 0}, "factors must be"),
        ({"factors": 2.5}, "factors must be"),
        ({"lambda_u": 0}, "lambda_u must be"),
        ({"lambda_v": float("nan")}, "lambda_v must be"),
        ({"noise": 1}, "below 1"),
        ({"a": 0.5, "b": 0.5}, "must be above b"),
        ({"preset": "best"}, "'default', 'paper'"),
        ({"encoder": "bert"}, "'sdae', 'cnn'"),
        ({"encoder": "cnn", "depth": 2}, "depth is for"),
        ({"two_step": True, "lambda_n": 0}, "nothing to learn"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_impossible_settings_are_refused(arguments, message):
    with pytest.raises(CDLError, match=message):
        CDL(**arguments)


def test_unusable_calls_are_refused(data):
    with pytest.raises(CDLError, match="Call fit first"):
        CDL().recommend("u0")
    with pytest.raises(CDLError, match=r"takes a cdlkeras\.Dataset"):
        CDL().fit(np.eye(3))
    with pytest.raises(CDLError, match="no words"):
        CDL().fit(Dataset.from_matrices(np.eye(2), texts=["the", ""]))
    compiled = CDL()
    compiled.compile(loss="mse")
    with pytest.raises(CDLError, match="its own objective"):
        compiled.fit(data)
    with pytest.raises(CDLError, match="one ALSUpdate"):
        CDL().fit(data, callbacks=[callbacks.ALSUpdate(), callbacks.ALSUpdate()])
    with pytest.raises(CDLError, match=r"needs about [\d,.]+ GB.*Reduce"):
        CDL(factors=2_000_000).fit(data)


def test_a_diverged_run_says_so(data):
    model = small_model(lambda_w=1)
    model.compile(keras.optimizers.SGD(1e20))
    with pytest.raises(CDLError, match="diverged in epoch 1"):
        model.fit(data, verbose=0)


def test_what_cannot_fit_is_refused_with_the_factors_that_would(data, monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda: 2e9)
    with pytest.raises(CDLError, match="--factors") as refusal:
        CDL(factors=100_000).fit(data)
    most = int(re.search(r"--factors (\d+)", str(refusal.value))[1])
    memory.require_room(data, most - 5)
    with pytest.raises(CDLError):
        memory.require_room(data, most + 5)
