import keras
import numpy as np
import pytest
import scipy.sparse as sp
from keras import ops

from cdlkeras import layers
from cdlkeras.backends import backend
from cdlkeras.data.content import Content
from cdlkeras.data.corpus import Corpus, principal_directions
from cdlkeras.layers.sampled_words import evenly_spaced
from cdlkeras.layers.weighting import WordWeighting
from cdlkeras.training.optimizer import FusedAdam
from tests.support import as_array

RNG = np.random.default_rng(0)
BAG = np.float32(RNG.poisson(0.1, (6, 300)) * (np.arange(6) > 0)[:, None])
SPARSE_BAG = backend.to_sparse(sp.csr_array(BAG))
CODE = ops.convert_to_tensor(np.float32(RNG.normal(size=(6, 5)) / 2))


def full_error(decoder, clean):
    rebuilt = as_array(decoder(CODE))
    if isinstance(decoder, layers.SigmoidDecoder):
        return np.sum((rebuilt - clean) ** 2, axis=1)
    return -2 * np.sum(clean * np.log(rebuilt), axis=1) / np.maximum(clean.sum(axis=1), 1e-9)


def decoders(samples):
    return [
        layers.SigmoidDecoder([8], outputs=300, samples=samples),
        layers.SoftmaxDecoder(sharpness=1, outputs=300, samples=samples),
    ]


@pytest.mark.parametrize("decoder", decoders(300))
@pytest.mark.parametrize("bag", [SPARSE_BAG, ops.convert_to_tensor(BAG)], ids=["sparse", "dense"])
def test_the_loss_is_exact_when_every_column_is_sampled(decoder, bag):
    expected = full_error(decoder, BAG)
    np.testing.assert_allclose(as_array(decoder.error(CODE, bag)), expected, rtol=1e-5)


@pytest.mark.parametrize("decoder", decoders(47))
def test_the_sampled_loss_agrees_with_the_full_one_in_expectation(decoder):
    expected = full_error(decoder, BAG)
    sample = backend.for_inference(
        lambda x: decoder.error(CODE, x["bag"]), lambda: decoder.variables
    )
    draws = []
    for seed in range(1500):
        decoder.seed_generator.state.assign([seed, 0])
        draws.append(as_array(sample({"bag": SPARSE_BAG})))
    draws = np.array(draws)
    assert draws[:, 1:].std(axis=0).min() > 0.01
    # The softmax's denominator is unbiased; its logarithm is slightly low.
    bias = 5e-3 if isinstance(decoder, layers.SoftmaxDecoder) else 1e-5
    standard_error = draws.std(axis=0) / len(draws) ** 0.5
    assert np.all(np.abs(draws.mean(axis=0) - expected) <= 4 * standard_error + bias * expected)


@pytest.mark.parametrize("gpu", [False, True])
def test_sparse_products_and_their_gradients_equal_dense_ones(gpu, monkeypatch):
    monkeypatch.setattr(backend, "has_accelerator", lambda: gpu)
    bag = np.float32(RNG.poisson(1, (6, 300)))  # more entries than JAX takes at once
    sparse = backend.to_sparse(sp.csr_array(bag))
    weights = backend.entries(sparse).values

    def ours(inputs):
        code, table = inputs
        at_entries = weights * ops.sin(backend.products_at(sparse, code, table))
        return ops.sum(ops.sin(backend.sparse_product(sparse, table))) + ops.sum(at_entries)

    def dense(inputs):
        code, table = inputs
        at_entries = ops.multiply(bag, ops.sin(ops.matmul(code, ops.transpose(table))))
        return ops.sum(ops.sin(ops.matmul(bag, table))) + ops.sum(at_entries)

    inputs = [CODE, ops.convert_to_tensor(np.float32(RNG.normal(size=(300, 5)) / 4))]
    results = [keras.tree.flatten(backend.with_gradients(loss, inputs)) for loss in (ours, dense)]
    for actual, expected in zip(*results, strict=True):
        np.testing.assert_allclose(as_array(actual), as_array(expected), atol=1e-3)


@pytest.mark.parametrize("scheme", ["max", "tfidf_max"])
def test_a_dense_bag_is_weighted_as_a_sparse_one(scheme):
    weighting = WordWeighting(scheme)
    dense = as_array(weighting(BAG))
    assert dense.max(axis=1).tolist() == [0, 1, 1, 1, 1, 1]
    np.testing.assert_allclose(as_array(weighting(SPARSE_BAG)), dense, atol=1e-6)


def test_evenly_spaced_columns_do_not_overflow():
    columns, _ = evenly_spaced(3_000_000, 2048, ops.convert_to_tensor(0.5))
    expected = (1_500_000 + np.arange(2048) * 3_000_000) // 2048
    np.testing.assert_array_equal(as_array(columns), expected)


def test_tfidf_in_the_graph_equals_the_formula_and_the_corpus():
    corpus = Corpus(Content.from_bag(BAG), 0)
    weighting = WordWeighting()
    weighting.build((None, 300))
    weighting.initialize(corpus)
    idf = 1 + np.log(7 / (1 + (BAG > 0).sum(axis=0)))
    expected = np.where(BAG > 0, 1 + np.log(np.maximum(BAG, 1)), 0) * idf
    expected /= np.maximum(np.linalg.norm(expected, axis=1, keepdims=True), 1e-9)
    for bag in (BAG, SPARSE_BAG):
        np.testing.assert_allclose(as_array(weighting(bag)), expected, atol=1e-6)
    np.testing.assert_allclose(corpus.tfidf().toarray(), expected, atol=1e-6)


def test_principal_directions_span_the_svds():
    matrix = np.float32(RNG.normal(size=(80, 40)) * 0.7 ** np.arange(40))
    overlap = np.linalg.svd(matrix)[2][:4] @ principal_directions(matrix, 4, 0)
    np.testing.assert_allclose(np.abs(overlap), np.eye(4), atol=1e-3)


def test_masking_drops_its_share_only_in_training_and_does_not_rescale():
    noise = layers.MaskingNoise(0.3, seed=0)
    ones = backend.to_sparse(sp.csr_array(np.ones((100, 100), np.float32)))
    assert backend.is_sparse(noise(ones, training=True))
    masked = as_array(noise(ones, training=True)).ravel()
    assert set(masked) == {0, 1}
    assert masked.mean() == pytest.approx(0.7, abs=0.02)
    assert as_array(noise(ones)).all()


def test_token_deletion_keeps_order_and_right_padding():
    tokens = np.tile(np.r_[1:51, np.zeros(10, int)], (40, 1))
    noisy = as_array(layers.TokenDeletion(0.4, seed=0)(tokens, training=True))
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
    alone = as_array(encoder(np.array([[3, 7, 5]])))[0]
    tokens = np.array([[9, 9, 8, 8, 2, 1], [3, 7, 5, 0, 0, 0], [0] * 6, [5, 7, 3, 0, 0, 0]])
    batch = as_array(encoder(tokens))
    np.testing.assert_allclose(batch[1], alone, atol=1e-6)
    assert not np.any(batch[2])
    assert np.abs(batch[3] - alone).max() > 1e-3


def test_words_are_read_backwards_as_kerass_bidirectional_reads_them():
    encoder = layers.RNNEncoder(3, width=4, factors=8, vocabulary_size=20)
    encoder.build((None, None))
    stock = keras.layers.Bidirectional(keras.layers.GRU(3))
    stock.build((None, None, 4))
    stock.set_weights([RNG.normal(size=weight.shape) for weight in stock.weights])
    encoder.recurrent.set_weights(stock.get_weights())
    tokens = np.array([[3, 7, 5, 1], [3, 7, 0, 0], [0, 0, 4, 2], [6, 0, 9, 0], [0, 0, 0, 0]])
    mask = ops.convert_to_tensor((tokens != 0) | (np.arange(4) == 0))
    tokens = ops.convert_to_tensor(tokens)
    expected = stock(encoder._token_vectors(tokens), mask=mask)
    np.testing.assert_allclose(
        as_array(encoder._read(tokens, False)), as_array(expected), atol=1e-5
    )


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
    for optimizer in (FusedAdam(0.1, epsilon=0.01), keras.optimizers.Adam(0.1, epsilon=0.01)):
        weight = keras.Variable([1.0, -2.0, 0.5])
        for _ in range(5):
            optimizer.apply([ops.sin(weight.numpy())], [weight])
        results.append(weight.numpy())
    np.testing.assert_allclose(*results, atol=1e-5)
