"""The parts in plain Keras models, trained by Keras's own `fit`."""

from itertools import cycle

import keras
import numpy as np
import pytest

import cdlkeras
from cdlkeras import CDLError, Recommender, layers
from cdlkeras.callbacks import ALSUpdate, PosteriorSampling, RankingEvaluation, TensorBoardViews
from tests.support import as_array, dense_solve, popularity_metrics

STRENGTHS = {"b": 0.01, "lambda_u": 3.0, "lambda_v": 1.0}


class Parts:
    """The smallest model of one's own: an encoder, `Factors` and a decoder."""

    def __init__(self, data, **strengths):
        self.data = data
        self.bags = np.minimum(data.content.bag.toarray(), 1)
        self.encoder = keras.layers.Dense(16)
        self.factors = layers.Factors(16, **strengths)
        row = keras.Input((), dtype="int32")
        bag = keras.Input(self.bags.shape[1:])
        code = self.encoder(bag)
        decoder = keras.layers.Dense(self.bags.shape[1], "sigmoid")
        self.model = keras.Model([row, bag], [self.factors(row, code), decoder(code)])
        self.model.compile(keras.optimizers.Adam(0.01), loss=[None, "binary_crossentropy"])

    def update(self):
        return ALSUpdate(data=self.data, encode=lambda: self.encoder(self.bags))

    def fit(self, callbacks, epochs=1):
        inputs = [np.arange(len(self.bags)), self.bags]
        targets = [np.zeros((len(self.bags), 16)), self.bags]
        return self.model.fit(inputs, targets, epochs=epochs, callbacks=callbacks, verbose=0)


def assert_belong_together(factors, codes, data):
    """V was solved around these codes, and U from V."""
    np.testing.assert_allclose(factors.codes.numpy(), as_array(codes), atol=1e-5)
    b, lambda_u, _ = factors.chosen.numpy()
    expected = dense_solve(data.likes.toarray(), factors.items.numpy(), 1, b, lambda_u)
    np.testing.assert_allclose(factors.users.numpy(), expected, atol=1e-4)


@pytest.fixture(scope="module")
def fitted(split, tmp_path_factory):
    keras.utils.set_random_seed(0)
    parts = Parts(split[0])
    parts.logs = tmp_path_factory.mktemp("logs")
    watchers = [RankingEvaluation(split[1], k=20), TensorBoardViews(parts.logs, split[1])]
    parts.history = parts.fit([parts.update(), *watchers], epochs=8).history
    return parts


def test_a_functional_model_learns_logs_and_ranks(fitted, split):
    assert_belong_together(fitted.factors, fitted.encoder(fitted.bags), split[0])
    assert fitted.history["objective"][-1] < fitted.history["objective"][0]
    assert fitted.history["encoder_loss"][-1] < fitted.history["encoder_loss"][0]
    recall = fitted.history["val_recall@20"][-1]
    assert recall > 1.8 * popularity_metrics(*split, [20])["recall@20"]
    live = Recommender.from_factors(split[0], fitted.factors.users, fitted.factors.items)
    assert live.evaluate(split[1], 20)["recall@20"] == pytest.approx(recall)
    assert np.loadtxt(fitted.logs / "item_vectors.tsv").shape == (200, 16)


def test_the_layer_returns_the_offset_and_adds_its_penalty(fitted):
    rows = np.array([5, 2, 7])
    codes = np.float32(np.random.default_rng(0).normal(size=(3, 16)))
    expected = fitted.factors.items.numpy()[rows] - codes
    np.testing.assert_allclose(as_array(fitted.factors(rows, codes)), expected, atol=1e-6)
    lambda_v = fitted.factors.chosen.numpy()[2]
    (loss,) = fitted.factors.losses
    assert float(as_array(loss)) == pytest.approx(
        lambda_v / 2 * np.square(expected).sum(axis=1).mean()
    )


def test_the_logs_hold_each_epochs_own_mean_of_each_term(split):
    inputs = [np.arange(200), split[0].content.bag.toarray()]
    row, bag = keras.Input((), dtype="int32"), keras.Input(inputs[1].shape[1:])
    encoder = layers.SDAEEncoder(factors=16)
    error = layers.ReconstructionLoss(layers.SoftmaxDecoder(), lambda_n=0.1)(encoder(bag), bag)
    model = keras.Model([row, bag], [layers.Factors(16)(row, encoder(bag)), error])
    model.compile(keras.optimizers.Adam(0.01))
    update = ALSUpdate(data=split[0], encode=lambda: encoder(inputs[1]))
    few = [[x[:40] for x in inputs], [np.zeros((40, 16)), np.zeros(40)]]
    logs = model.fit(inputs, None, 40, 3, 0, [update], validation_data=few).history
    terms = np.add(logs["encoder_loss"], logs["reconstruction_loss"])
    np.testing.assert_allclose(terms, logs["loss"], rtol=1e-4)


def test_it_saves_loads_and_trains_on(fitted, split, tmp_path):
    fitted.model.save(tmp_path / "own.keras")
    loaded = keras.saving.load_model(tmp_path / "own.keras")
    inputs = [np.arange(200), fitted.bags]
    np.testing.assert_array_equal(as_array(loaded(inputs)[0]), as_array(fitted.model(inputs)[0]))

    encoder = loaded.get_layer(fitted.encoder.name)
    factors = loaded.get_layer(fitted.factors.name)
    np.testing.assert_array_equal(factors.users.numpy(), fitted.factors.users.numpy())
    update = ALSUpdate(data=split[0], encode=lambda: encoder(fitted.bags))
    logs = loaded.fit(inputs, [np.zeros((200, 16)), fitted.bags], callbacks=[update], verbose=0)
    assert logs.history["objective"][0] < fitted.history["objective"][-1]


def test_a_second_fit_may_bring_more_users_and_items(split):
    train = split[0]
    words = {"vocabulary": train.vocabulary}
    parts = Parts(
        cdlkeras.Dataset.from_matrices(train.likes[:99, :80], train.content.bag[:80], **words)
    )
    parts.fit([parts.update()])
    smaller = parts.data, parts.bags
    parts.data = train
    parts.bags = np.minimum(train.content.bag.toarray(), 1)
    parts.fit([parts.update()])
    assert_belong_together(parts.factors, parts.encoder(parts.bags), train)

    parts.data, parts.bags = smaller
    with pytest.raises(CDLError, match="vectors for 200 items, and the data has only 80"):
        parts.fit([parts.update()])


def test_callbacks_before_the_update_still_see_its_result(split, tmp_path):
    parts = Parts(split[0], **STRENGTHS)
    checkpoint = keras.callbacks.ModelCheckpoint(tmp_path / "checkpoint.keras")
    logs = parts.fit([checkpoint, RankingEvaluation(split[1], k=20), parts.update()]).history
    saved = keras.saving.load_model(tmp_path / "checkpoint.keras").get_layer(parts.factors.name)
    np.testing.assert_array_equal(saved.items.numpy(), parts.factors.items.numpy())
    live = Recommender.from_factors(split[0], parts.factors.users, parts.factors.items)
    assert logs["val_recall@20"] == [pytest.approx(live.evaluate(split[1], 20)["recall@20"])]


def test_a_loop_of_your_own(split):
    parts = Parts(split[0], **STRENGTHS)
    update = parts.update()
    update.set_model(parts.model)
    update.solve()
    before = parts.factors.items.numpy()
    parts.model.train_on_batch([np.arange(200), parts.bags], [np.zeros((200, 16)), parts.bags])
    update.solve()
    assert not np.allclose(parts.factors.items.numpy(), before)
    assert_belong_together(parts.factors, parts.encoder(parts.bags), split[0])


@keras.saving.register_keras_serializable("tests")
class Subclassed(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.encoder = keras.layers.Dense(16)
        self.factors = layers.Factors(16, **STRENGTHS)

    def call(self, inputs):
        return self.factors(inputs["row"], self.encoder(inputs["bag"]))


def test_a_subclassed_model_on_a_pipeline(split, tmp_path):
    inputs = {"row": np.arange(200), "bag": split[0].content.bag.toarray()}
    model = Subclassed()
    model.compile(keras.optimizers.Adam(0.01, use_ema=True, ema_momentum=0.5))
    update = ALSUpdate(data=split[0], encode=lambda: model.encoder(inputs["bag"]))
    if keras.backend.backend() == "tensorflow":
        import tensorflow as tf

        batches = tf.data.Dataset.from_tensor_slices(inputs).batch(40).repeat()
    else:
        parts = np.arange(200).reshape(5, 40)
        batches = (({name: x[rows] for name, x in inputs.items()},) for rows in cycle(parts))
    model.fit(batches, epochs=2, steps_per_epoch=5, callbacks=[update], verbose=0, shuffle=False)
    assert_belong_together(model.factors, model.encoder(inputs["bag"]), split[0])
    model.save(tmp_path / "subclassed.keras")
    loaded = keras.saving.load_model(tmp_path / "subclassed.keras")
    np.testing.assert_array_equal(as_array(loaded(inputs)), as_array(model(inputs)))


def words_network(content):
    weighting = layers.WordWeighting()
    encoder = layers.SDAEEncoder(factors=16)
    bag = keras.Input(content.bag.shape[1:], sparse=keras.backend.backend() != "torch")
    clean = weighting(bag)
    code = encoder(layers.MaskingNoise()(clean))
    return bag, content.bag, clean, code, (weighting, encoder, layers.SoftmaxDecoder())


def tokens_network(content, encoder):
    tokens = keras.Input((None,), dtype="int32")
    code = encoder(layers.TokenDeletion()(tokens))
    return tokens, content.tokens.toarray()[:, :12], None, code, (encoder,)


def vectors_network(content):
    scaling = layers.VectorScaling()
    encoder = layers.DenseEncoder(factors=16)
    vectors = keras.Input(content.vectors.shape[1:])
    clean = scaling(vectors)
    code = encoder(layers.MaskingNoise()(clean))
    return vectors, content.vectors, clean, code, (scaling, encoder, layers.VectorDecoder())


def joined_network(content):
    encoder = layers.JoinedEncoder(factors=16)
    arrays = {"bag": content.bag.toarray(), "vectors": content.vectors}
    inputs = {form: keras.Input(array.shape[1:], name=form) for form, array in arrays.items()}
    return inputs, arrays, inputs["bag"], encoder(inputs), (encoder, layers.SigmoidDecoder())


SIZES = {"factors": 16, "vocabulary_size": 200}
NETWORKS = {
    "words": words_network,
    "cnn": lambda content: tokens_network(content, layers.CNNEncoder(**SIZES)),
    "rnn": lambda content: tokens_network(content, layers.RNNEncoder(units=4, **SIZES)),
    "vectors": vectors_network,
    "joined": joined_network,
}


@pytest.mark.parametrize("name", NETWORKS)
def test_every_layer_trains_and_is_saved_in_a_functional_model(name, split, tmp_path, monkeypatch):
    monkeypatch.setitem(SIZES, "vocabulary_size", len(split[0].vocabulary))
    mixing = np.random.default_rng(0).normal(size=(len(split[0].vocabulary), 24))
    train = split[0].with_vectors(split[0].content.bag @ mixing)
    content, arrays, clean, code, adapted = NETWORKS[name](train.content)
    layers.adapt(train, *adapted)
    row = keras.Input((), dtype="int32", name="row")
    factors = layers.Factors(16, **STRENGTHS)
    outputs = [factors(row, code)]
    if clean is not None:
        outputs.append(layers.ReconstructionLoss(adapted[-1], lambda_n=0.02)(code, clean))
    model = keras.Model([row, content], outputs)
    codes = keras.Model(content, code)

    model.compile("adam")
    update = ALSUpdate(data=train, encode=lambda: codes.predict(arrays, 200, verbose=0))
    callbacks = [update, RankingEvaluation(split[1], k=20)]
    inputs = [np.arange(200), arrays]
    logs = model.fit(inputs, batch_size=50, epochs=2, callbacks=callbacks, verbose=0).history
    assert logs["val_recall@20"][-1] > 1.5 * popularity_metrics(*split, [20])["recall@20"]
    assert ("reconstruction_loss" in logs) == (clean is not None)

    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    for ours, theirs in zip(loaded.get_weights(), model.get_weights(), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.tensorflow
def test_sparse_layers_keep_xla_off():
    bag = keras.Input((9,))
    model = keras.Model(bag, layers.SDAEEncoder(factors=4)(bag))
    with pytest.warns(UserWarning, match="jit_compile"):
        model.compile("adam", jit_compile=True)
    assert not model.jit_compile


def test_what_is_missing_is_named(split):
    parts = Parts(split[0])
    for callbacks, message in [
        ([], "Give fit the callback"),
        ([ALSUpdate()], r"ALSUpdate\(data=train, encode="),
        ([RankingEvaluation(split[1])], "Give fit that callback too"),
        ([PosteriorSampling()], r"needs CDL\.fit"),
        ([ALSUpdate(data=split[0], encode=lambda: np.zeros((3, 16)))], r"return \[200, 16\]"),
    ]:
        with pytest.raises(CDLError, match=message):
            Parts(split[0]).fit(callbacks)
    plain = keras.Sequential([keras.layers.Dense(1)])
    plain.compile("adam", "mse")
    with pytest.raises(CDLError, match="has 0"):
        plain.fit(np.ones((2, 2)), np.ones(2), callbacks=[parts.update()], verbose=0)
    with pytest.raises(CDLError, match="both data= and encode="):
        ALSUpdate(data=split[0])
    with pytest.raises(CDLError, match=r"\[items, 16\]"):
        layers.Factors(16)(keras.Input(()), keras.Input((8,)))
    with pytest.raises(CDLError, match=r"decoder\.tie"):
        layers.SoftmaxDecoder(tied=True, outputs=5)(np.ones((1, 4)))


def test_a_new_model_takes_the_weights_and_saves_them(fitted, tmp_path):
    inputs = [np.arange(len(fitted.bags)), fitted.bags]
    expected = as_array(fitted.model(inputs)[0])
    for twin in (keras.models.clone_model(fitted.model), Parts(fitted.data).model):
        twin.set_weights(fitted.model.get_weights())
        twin.save(tmp_path / "twin.keras")
        for either in (twin, keras.saving.load_model(tmp_path / "twin.keras")):
            np.testing.assert_allclose(as_array(either(inputs)[0]), expected, atol=1e-6)
    with pytest.raises(ValueError, match="not compatible"):
        layers.Factors(3).set_weights(fitted.factors.get_weights())


def test_a_dataset_as_validation_data_is_refused_before_any_epoch(split):
    parts = Parts(split[0])
    inputs = [np.arange(len(parts.bags)), parts.bags]
    targets = [np.zeros((len(parts.bags), 16)), parts.bags]
    with pytest.raises(CDLError, match="RankingEvaluation"):
        parts.model.fit(inputs, targets, validation_data=split[1], callbacks=[parts.update()])
    assert parts.model.optimizer.iterations.numpy() == 0


def test_early_stopping_watches_a_ranking_metric(split):
    parts = Parts(split[0])
    stopping = keras.callbacks.EarlyStopping("val_ndcg@20", patience=9)
    logs = parts.fit([parts.update(), RankingEvaluation(split[1], k=20), stopping], epochs=3)
    assert stopping.best == max(logs.history["val_ndcg@20"])


@pytest.mark.parametrize("is_functional", [False, True])
def test_a_decoder_is_adapted_to_an_encoder_of_your_own(data, is_functional):
    encoder = keras.layers.Dense(12)
    if is_functional:
        encoder = keras.Sequential([keras.Input((len(data.vocabulary),)), encoder])
    decoder = layers.SoftmaxDecoder(tied=False)
    layers.adapt(data, layers.WordWeighting(), encoder, decoder)
    assert tuple(decoder(np.ones((2, 12), "f")).shape) == (2, len(data.vocabulary))
    with pytest.raises(CDLError, match="nothing to adapt"):
        layers.adapt(data, encoder)
