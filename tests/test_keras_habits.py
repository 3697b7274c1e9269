"""What works with any Keras model works here, or is refused by name."""

import csv

import keras
import numpy as np
import pytest

import cdlkeras
from cdlkeras import CDL, CDLError
from tests import needs
from tests.support import as_array, assert_solved, ids_of, small_model


def test_usual_arguments_are_taken_and_the_rest_refused_by_name(model, split):
    train, test = split
    assert model.evaluate(test, verbose=0, return_dict=True, batch_size=8) == model.evaluate(test)
    codes, reconstructions = model.predict(train, verbose=0)
    np.testing.assert_allclose(codes, model.encode(train.content.titles), atol=1e-6)
    assert reconstructions.shape == train.content.bag.shape
    assert len(model.predict(train, batch_size=10, steps=2, verbose=0)[0]) == 20
    assert model.fit(train, epochs=1, verbose=0, shuffle=True, y=None).epoch == [0]
    for name, call in {
        "shuffle": lambda: model.fit(train, shuffle=False),
        "sample_weight": lambda: model.fit(train, sample_weight=np.ones(3)),
        "steps": lambda: model.evaluate(test, steps=3),
        "return_dict": lambda: model.evaluate(test, return_dict=False),
        "metrics": lambda: model.compile("adam", metrics=["mse"]),
    }.items():
        with pytest.raises(CDLError, match=f"cannot use {name}"):
            call()
    with pytest.raises(TypeError, match="epoks"):
        model.fit(train, epoks=1)


@pytest.mark.parametrize("at_once", [5, 32])
def test_steps_per_execution_changes_no_step(at_once, split):
    model = small_model()
    model.compile("adam", steps_per_execution=at_once)
    model.fit(split[0], epochs=3, steps_per_epoch=12, verbose=0)
    assert (int(model.optimizer.iterations), model.steps_per_execution) == (36, at_once)


def test_callbacks_watch_val_loss_and_a_table_keeps_its_columns(split, tmp_path):
    given = [
        keras.callbacks.CSVLogger(tmp_path / "log.csv"),
        keras.callbacks.ModelCheckpoint(tmp_path / "best.keras", save_best_only=True),
        keras.callbacks.EarlyStopping(patience=9),
        keras.callbacks.ReduceLROnPlateau(patience=0, min_delta=1),
    ]
    model = small_model()
    with pytest.warns(UserWarning, match="val_loss"):  # Keras's own, in the epochs between
        logs = model.fit(
            split[0],
            epochs=4,
            verbose=0,
            callbacks=given,
            validation_data=split[1],
            validation_freq=2,
        ).history
    assert logs["val_loss"] == [1 - value for value in logs["val_ndcg@50"]]
    assert float(model.optimizer.learning_rate) < 1e-3
    best = cdlkeras.Recommender.load(tmp_path / "best.keras")
    assert best.evaluate(split[1])["ndcg@50"] == pytest.approx(1 - min(logs["val_loss"]))
    with (tmp_path / "log.csv").open() as file:
        recalls = [row["val_recall@50"] for row in csv.DictReader(file)]
    assert recalls == ["NA", str(logs["val_recall@50"][0]), "NA", str(logs["val_recall@50"][1])]


def test_weights_alone_restore_a_new_model(model, tmp_path):
    model.add_items("loaf", "rye")
    model.save_weights(tmp_path / "model.weights.h5")
    for new in (CDL.from_config(model.get_config()), small_model(calibrate=True)):
        new.build_from_config(model.get_build_config())
        new.load_weights(tmp_path / "model.weights.h5")
        assert ids_of(new.recommend("u1", 300)) == ids_of(model.recommend("u1", 300))
        assert ids_of(new.recommend_from_text("rye")) == ids_of(model.recommend_from_text("rye"))


def test_a_frozen_part_of_an_encoder_stays_frozen(data, tmp_path):
    model = small_model(encoder="cnn")
    model.fit(data, epochs=1, steps_per_epoch=1, verbose=0)
    model.encoder.words.trainable = model.encoder.tokens.trainable = False
    model.compile("adam")
    model.fit(data, epochs=1, steps_per_epoch=1, verbose=0)
    model.save(tmp_path / "model.keras")
    loaded = cdlkeras.load(tmp_path / "model.keras")
    assert [w.trainable for w in loaded.weights] == [w.trainable for w in model.weights]
    assert (loaded.encoder.words.trainable, int(loaded.optimizer.iterations)) == (False, 1)


def test_a_plot_shows_the_two_outputs(trained):
    needs.program("dot")
    whole = keras.utils.model_to_dot(trained, show_shapes=True).to_string()
    assert f"((None, 16), (None, {len(trained.data.vocabulary)}))" in whole
    graph = trained.as_functional()
    bag = trained.data.content.bag[:2].toarray()
    drawn = keras.utils.model_to_dot(graph).to_string()
    assert all(name in drawn for name in ("corruption", "encoder", "item_vector", "reconstruction"))
    np.testing.assert_allclose(as_array(graph(bag)[1]), as_array(trained(bag)[1]), atol=1e-6)


def averaging():
    return keras.optimizers.Adam(0.01, use_ema=True, ema_momentum=0.9)


@pytest.mark.parametrize("how", ["loss scaling", "several optimizers", "swapping", "mid-epoch"])
def test_the_network_u_and_v_belong_together(how, data, tmp_path):
    train = data.split(0.2, by="item")[0]
    path = tmp_path / "checkpoint.keras"
    model = small_model()
    optimizer = averaging()
    given = [keras.callbacks.ModelCheckpoint(path, save_freq=5 if how == "mid-epoch" else "epoch")]
    if how == "loss scaling":
        optimizer = keras.optimizers.LossScaleOptimizer(optimizer)
    elif how == "several optimizers":
        if not hasattr(keras.optimizers, "MultiOptimizer"):
            needs.skip_without("MultiOptimizer")
        optimizer = keras.optimizers.MultiOptimizer(keras.optimizers.OptimizerMap(optimizer))
        given = []
    elif how == "swapping":
        given.insert(0, keras.callbacks.SwapEMAWeights(swap_on_epoch=True))
    model.compile(optimizer)
    model.fit(train, epochs=2, verbose=0, callbacks=given)
    assert_solved(model)
    if given:
        assert_solved(cdlkeras.load(path))


def test_a_checkpoint_within_an_epoch_leaves_training_as_it_was(plain, split, tmp_path):
    model = small_model()
    checkpoint = keras.callbacks.ModelCheckpoint(
        tmp_path / "m.weights.h5", save_weights_only=True, save_freq=20
    )
    model.fit(split[0], epochs=4, verbose=0, callbacks=[checkpoint])
    assert (tmp_path / "m.weights.h5").exists()
    np.testing.assert_array_equal(model.item_factors.numpy(), plain.item_factors.numpy())


def test_the_seed_decides_an_unbuilt_encoder_of_your_own(data):
    def first_weights(seed):
        encoder = keras.Sequential([keras.layers.Dense(8, "relu"), keras.layers.Dense(16)])
        encoder.trainable = False
        small_model(encoder=encoder, reads="bag", seed=seed).fit(data, epochs=1, verbose=0)
        return encoder.get_weights()[0]

    first, same, other = map(first_weights, (1, 1, 2))
    np.testing.assert_array_equal(first, same)
    assert not np.allclose(first, other)


class WithMetric(keras.layers.Layer):
    reads = "bag"

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.dense = keras.layers.Dense(16)
        self.length = keras.metrics.Mean(name="length")

    def build(self, shape):
        self.dense.build(shape)

    def call(self, bag):
        code = self.dense(bag)
        self.length.update_state(keras.ops.norm(code, axis=1))
        return code


def test_an_encoder_with_a_metric_exports(data, tmp_path):
    import tensorflow as tf

    model = small_model(encoder=WithMetric())
    assert "length" in model.fit(data, epochs=1, verbose=0).history
    model.export(tmp_path / "served")
    signatures = tf.saved_model.load(str(tmp_path / "served")).signatures
    text = data.content.texts[0]
    exported = signatures["encode_text"](text=tf.constant([text]))["vector"][0]
    np.testing.assert_allclose(exported, model.encode(text), atol=1e-5)


def test_a_model_is_saved_as_a_folder(model, tmp_path):
    folder = tmp_path / "model"
    model.save(folder, zipped=False)
    model.update_user("eve", "b1")
    model.save(folder, zipped=False)
    for load in (cdlkeras.load, cdlkeras.Recommender.load, keras.saving.load_model):
        assert load(str(folder)).recommend("eve") == model.recommend("eve")
    for path, message in [(tmp_path / "model.keras", "name a folder"), (tmp_path, "other files")]:
        with pytest.raises(CDLError, match=message):
            model.save(path, zipped=False)


def test_early_stopping_knows_that_a_ranking_metric_should_rise(model, split):
    stopping = keras.callbacks.EarlyStopping("val_recall@50", patience=9)
    never_logged = keras.callbacks.EarlyStopping("val_ndcg@7")
    with pytest.warns(UserWarning, match=r"RankingEvaluation\(validation, k=7\)"):
        logs = model.fit(
            split[0],
            epochs=2,
            validation_data=split[1],
            callbacks=[stopping, never_logged],
            verbose=0,
        )
    assert stopping.best == max(logs.history["val_recall@50"])
