import keras
import numpy as np
import pytest
import tensorflow as tf

from cdlkeras import layers
from cdlkeras.data.content import Content
from cdlkeras.data.corpus import Corpus, principal_directions
from cdlkeras.layers.sparse_products import products_at, sparse_product
from cdlkeras.layers.weighting import WordWeighting
from cdlkeras.training.optimizer import FusedAdam

RNG = np.random.default_rng(0)
BAG = np.float32(RNG.poisson(0.1, (6, 300)) * (np.arange(6) > 0)[:, None])
CODE = tf.constant(RNG.normal(size=(6, 5)) / 2, tf.float32)


def full_error(decoder, clean):
    rebuilt = decoder(CODE).numpy()
    if isinstance(decoder, layers.SigmoidDecoder):
        return np.sum((rebuilt - clean) ** 2, axis=1)
    return -2 * np.sum(clean * np.log(rebuilt), axis=1) / np.maximum(clean.sum(axis=1), 1e-9)


def decoders(samples):
    return [
        layers.SigmoidDecoder([8], outputs=300, samples=samples),
        layers.SoftmaxDecoder(sharpness=1, outputs=300, samples=samples),
    ]


@pytest.mark.parametrize("decoder", decoders(300))
def test_the_loss_is_exact_when_every_column_is_sampled(decoder):
    expected = full_error(decoder, BAG)
    np.testing.assert_allclose(decoder.error(CODE, tf.sparse.from_dense(BAG)), expected, rtol=1e-5)


@pytest.mark.parametrize("decoder", decoders(47))
def test_the_sampled_loss_agrees_with_the_full_one_in_expectation(decoder):
    expected = full_error(decoder, BAG)
    sample = tf.function(lambda: decoder.error(CODE, tf.sparse.from_dense(BAG)))
    draws = np.array([sample() for _ in range(1500)])
    assert draws[:, 1:].std(axis=0).min() > 0.01
    # The softmax's denominator is unbiased; its logarithm is slightly low.
    bias = 5e-3 if isinstance(decoder, layers.SoftmaxDecoder) else 1e-5
    standard_error = draws.std(axis=0) / len(draws) ** 0.5
    assert np.all(np.abs(draws.mean(axis=0) - expected) <= 4 * standard_error + bias * expected)


@pytest.mark.parametrize("gpu", [False, True])
def test_sparse_products_and_their_gradients_equal_dense_ones(gpu, monkeypatch):
    monkeypatch.setattr("cdlkeras.layers.sparse_products.has_gpu", lambda: gpu)
    table = tf.constant(RNG.normal(size=(300, 5)), tf.float32)
    sparse = tf.sparse.from_dense(BAG)
    with tf.GradientTape(persistent=True) as tape:
        tape.watch([CODE, table])
        ours = [sparse_product(sparse, table), products_at(sparse, CODE, table)]
        dense = [BAG @ table, tf.gather_nd(CODE @ tf.transpose(table), sparse.indices)]
        losses = [sum(tf.reduce_sum(tf.sin(part)) for part in side) for side in (ours, dense)]
    gradients = [tape.gradient(loss, [CODE, table]) for loss in losses]
    for actual, expected in zip(ours + gradients[0], dense + gradients[1], strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-4)


def test_tfidf_in_the_graph_equals_the_formula_and_the_corpus():
    corpus = Corpus(Content.from_bag(BAG), 0)
    weighting = WordWeighting()
    weighting.build((None, 300))
    weighting.initialize(corpus)
    idf = 1 + np.log(7 / (1 + (BAG > 0).sum(axis=0)))
    expected = np.where(BAG > 0, 1 + np.log(np.maximum(BAG, 1)), 0) * idf
    expected /= np.maximum(np.linalg.norm(expected, axis=1, keepdims=True), 1e-9)
    np.testing.assert_allclose(tf.sparse.to_dense(weighting(BAG)), expected, atol=1e-6)
    np.testing.assert_allclose(corpus.tfidf().toarray(), expected, atol=1e-6)


def test_principal_directions_span_the_svds():
    matrix = np.float32(RNG.normal(size=(80, 40)) * 0.7 ** np.arange(40))
    overlap = np.linalg.svd(matrix)[2][:4] @ principal_directions(matrix, 4, 0)
    np.testing.assert_allclose(np.abs(overlap), np.eye(4), atol=1e-3)


def test_masking_drops_its_share_only_in_training_and_does_not_rescale():
    noise = layers.MaskingNoise(0.3, seed=0)
    ones = tf.sparse.from_dense(tf.ones((100, 100)))
    masked = noise(ones, training=True).values.numpy()
    assert set(masked) == {0, 1}
    assert masked.mean() == pytest.approx(0.7, abs=0.02)
    assert noise(ones).values.numpy().all()


def test_token_deletion_keeps_order_and_right_padding():
    tokens = np.tile(np.r_[1:51, np.zeros(10, int)], (40, 1))
    noisy = layers.TokenDeletion(0.4, seed=0)(tokens, training=True).numpy()
    assert np.count_nonzero(noisy) / 2000 == pytest.approx(0.6, abs=0.04)
    for row in noisy:
        assert np.all(np.diff(row[: np.count_nonzero(row)]) > 0)


@pytest.mark.parametrize(
    "encoder",
    [
        layers.CNNEncoder(factors=8, vocabulary_size=20),
        layers.RNNEncoder(factors=8, vocabulary_size=20),
        layers.RNNEncoder(cell="lstm", factors=8, vocabulary_size=20),
    ],
)
def test_padding_and_neighbours_never_change_a_vector_but_order_does(encoder):
    encoder.build((None, None))
    encoder.set_weights([RNG.normal(size=w.shape) / 5 for w in encoder.get_weights()])
    alone = encoder(tf.constant([[3, 7, 5]]))[0]
    batch = encoder(
        tf.constant([[9, 9, 8, 8, 2, 1], [3, 7, 5, 0, 0, 0], [0] * 6, [5, 7, 3, 0, 0, 0]])
    )
    np.testing.assert_allclose(batch[1], alone, atol=1e-6)
    assert not np.any(batch[2])
    assert np.abs(batch[3] - alone).max() > 1e-3


@pytest.mark.parametrize("cell", ["gru", "lstm"])
def test_the_recurrent_cells_meet_cudnns_conditions(cell):
    encoder = layers.RNNEncoder(cell=cell, factors=8, vocabulary_size=20)
    encoder.build((None, None))
    config = encoder.recurrent.forward_layer.get_config()
    wanted = {"activation": "tanh", "recurrent_activation": "sigmoid", "use_bias": True}
    assert config.items() >= (wanted | {"recurrent_dropout": 0, "unroll": False}).items()
    assert config.get("reset_after", True)


def test_the_fused_adam_equals_kerass():
    results = []
    for optimizer in (FusedAdam(0.1), keras.optimizers.Adam(0.1)):
        weight = keras.Variable([1.0, -2.0, 0.5])
        for _ in range(5):
            optimizer.apply([tf.sin(weight.value)], [weight])
        results.append(weight.numpy())
    np.testing.assert_allclose(*results, atol=1e-5)
