"""The paper preset against the paper's own formulas."""

from functools import partial

import keras
import numpy as np
import pytest
import scipy.sparse as sp

from cdlkeras import CDL, CDLError, Dataset, layers
from cdlkeras.training.tuning.rules import starting_choice
from tests.support import as_array, gradients_of

LAMBDAS = {"lambda_u": 0.5, "lambda_v": 3.0, "lambda_n": 7.0, "lambda_w": 0.2}


@pytest.fixture(scope="module")
def tiny():
    rng = np.random.default_rng(0)
    return Dataset.from_matrices(rng.random((9, 12)) < 0.3, rng.poisson(0.4, (12, 30)))


def layers_of(model):
    """(W, b) from input to reconstruction. The decoder keeps its last W transposed."""
    dense = [*model.encoder.dense, *model.decoder.dense]
    pairs = [(layer.kernel, layer.bias) for layer in (model.encoder.words, *dense)]
    return [*pairs, (model.decoder.table, model.decoder.bias)]


def back_propagation(model, clean):
    """The gradient of the paper's objective, by hand, in float64."""
    weights = [[np.float64(part.numpy()) for part in pair] for pair in layers_of(model)]
    weights[-1][0] = weights[-1][0].T
    outputs = [clean]
    for matrix, bias in weights:
        outputs.append(1 / (1 + np.exp(-(outputs[-1] @ matrix + bias))))
    gradients = []
    upstream = LAMBDAS["lambda_n"] * (outputs[-1] - clean)
    for depth in range(len(weights), 0, -1):
        if depth == len(weights) // 2:
            upstream += LAMBDAS["lambda_v"] * (outputs[depth] - model.item_factors.numpy())
        matrix, bias = weights[depth - 1]
        delta = upstream * outputs[depth] * (1 - outputs[depth])
        decay = LAMBDAS["lambda_w"]
        gradients.insert(
            0, [outputs[depth - 1].T @ delta + decay * matrix, delta.sum(0) + decay * bias]
        )
        upstream = delta @ matrix.T
    gradients[-1][0] = gradients[-1][0].T
    return gradients


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_gradients_equal_the_papers_at_any_batch_size(tiny, depth):
    model = CDL(4, preset="paper", depth=depth, weighting="max", **LAMBDAS)
    model.fit(tiny, epochs=1, verbose=0)
    assert [pair[1].shape[0] for pair in layers_of(model)] == [
        *[200] * (depth - 1),
        4,
        *[200] * (depth - 1),
        30,
    ]
    counts = tiny.content.bag.toarray()
    expected = back_propagation(model, counts / counts.max(axis=1, keepdims=True))

    def total(batch_size):
        batches = map(model.item_batch, np.arange(12).reshape(-1, batch_size))
        terms = (model.loss_terms(x, x["target"], 12, training=False) for x in batches)
        return sum(batch_size * sum(by_name.values()) for by_name in terms)

    for batch_size in (12, 3):
        gradients = gradients_of(partial(total, batch_size), keras.tree.flatten(layers_of(model)))
        for ours, theirs in zip(gradients, keras.tree.flatten(expected), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=2e-5, rtol=1e-4)


def test_the_presets_figures_are_the_papers():
    model = CDL(preset="paper")
    assert (model.settings.factors, model.encoder.hidden, model.decoder.hidden) == (
        50,
        (200,),
        (200,),
    )
    assert (model.corruption.rate, model.encoder.dropout) == (0.3, 0.1)
    assert (model.settings.a, model.settings.b) == (1, 0.01)


def test_two_step_trains_the_network_without_the_likes(tiny):
    def encoder_after(likes):
        model = CDL(4, preset="paper", depth=1, two_step=True, lambda_n=1)
        model.fit(Dataset.from_matrices(likes, tiny.content.bag), epochs=2, verbose=0)
        return model.encoder.words.kernel.numpy()

    np.testing.assert_array_equal(encoder_after(tiny.likes), encoder_after(np.eye(12)))


def test_lambda_n_zero_leaves_the_decoder_untrained(tiny):
    model = CDL(4, preset="paper", depth=1, lambda_n=0, lambda_w=0)
    model.fit(tiny, epochs=1, verbose=0)
    before = model.decoder.table.numpy(), model.encoder.words.kernel.numpy()
    assert model.fit(tiny, epochs=1, verbose=0).history["reconstruction_loss"] == [0]
    np.testing.assert_array_equal(model.decoder.table.numpy(), before[0])
    assert not np.array_equal(model.encoder.words.kernel.numpy(), before[1])


@pytest.fixture(scope="module")
def essays():
    """Items on 12 topics, in a vocabulary that is wider than the decoder's sample."""
    rng = np.random.default_rng(0)
    words = 3000
    topics = 0.3 / (10 + np.arange(words)) + rng.dirichlet(np.full(words, 0.01), 12)
    of = rng.integers(12, size=1300)
    bag = np.array([rng.multinomial(25, topics[topic] / topics[topic].sum()) for topic in of])
    return Dataset.from_matrices(sp.eye(50, 1000), bag[:1000]), bag[1000:], of[1000:]


@pytest.mark.parametrize("arguments", [{"two_step": True}, {"pretrain_epochs": 2}, {"depth": 3}])
def test_the_autoencoder_learns(essays, arguments):
    train, held_out, topics = essays
    model = CDL(preset="paper", **arguments)
    errors = model.fit(train, verbose=0).history["reconstruction_loss"]
    clean, known = (
        as_array(model.weighting(np.float32(x))) for x in (held_out, train.content.bag.toarray())
    )
    codes, rebuilt = map(as_array, model(np.float32(held_out)))
    by_frequency = np.square(clean - known.mean(axis=0)).sum()
    assert np.square(clean - rebuilt).sum() < 0.93 * by_frequency
    assert errors[-1] < errors[0]

    distances = np.linalg.norm(codes[:, None] - codes, axis=2) + 1e9 * np.eye(len(codes))
    assert np.mean(topics[distances.argmin(axis=1)] == topics) > 0.9
    assert np.linalg.norm(codes - codes.mean(axis=0), axis=1).mean() > 0.5


@pytest.mark.parametrize("loss_scaling", [False, True])
def test_a_centred_step_is_a_plain_one_in_centred_coordinates(tiny, loss_scaling):
    """The same network, with its biases kept in either way, takes the same steps."""

    def reconstruction(centred):
        encoder = layers.SDAEEncoder([6], sigmoid=True, dropout=0, centred=centred)
        decoder = layers.SigmoidDecoder([6], dropout=0, centred=centred)
        model = CDL(4, encoder, preset="paper", decoder=decoder, noise=0, lambda_w=0)
        optimizer = keras.optimizers.Adam(0.05)
        model.compile(keras.optimizers.LossScaleOptimizer(optimizer) if loss_scaling else optimizer)
        losses = model.fit(tiny, epochs=2, batch_size=6, verbose=0).history["loss"]
        assert losses[1] < 0.99 * losses[0]
        return model.predict(tiny, verbose=0)[1]

    np.testing.assert_allclose(reconstruction(False), reconstruction(True), atol=1e-3)


def test_centred_layers_start_as_the_same_function(tiny):
    def reconstruction(centred):
        encoder = layers.SDAEEncoder([6], sigmoid=True, centred=centred, factors=4)
        decoder = layers.SigmoidDecoder([6], centred=centred)
        layers.adapt(tiny, encoder, decoder)
        return as_array(decoder(encoder(tiny.content.bag.toarray())))

    np.testing.assert_allclose(reconstruction(True), reconstruction(False), atol=1e-4)


def test_the_lambdas_follow_the_data(data):
    def lambda_v(likes):
        return starting_choice(likes, 50, a=1, given={"b": 0.01}, sigmoid=True).lambda_v

    assert lambda_v(data.split(train_per_user=1)[0].likes) > 30 * lambda_v(data.likes)


def test_pretraining_needs_the_papers_layers():
    with pytest.raises(CDLError, match="preset='paper'"):
        CDL(encoder=layers.SDAEEncoder(), pretrain_epochs=1)
