"""The paper preset against the paper's own formulas."""

import numpy as np
import pytest
import tensorflow as tf

from cdlkeras import CDL, CDLError, Dataset, layers
from cdlkeras.training.feed import Feed
from tests.support import assert_solved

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
    gradients, upstream = [], LAMBDAS["lambda_n"] * (outputs[-1] - clean)
    for depth in range(len(weights), 0, -1):
        if depth == len(weights) // 2:
            upstream += LAMBDAS["lambda_v"] * (outputs[depth] - model.item_factors.numpy())
        (matrix, bias), delta = weights[depth - 1], upstream * outputs[depth] * (1 - outputs[depth])
        decay = LAMBDAS["lambda_w"]
        gradients.insert(
            0, [outputs[depth - 1].T @ delta + decay * matrix, delta.sum(0) + decay * bias]
        )
        upstream = delta @ matrix.T
    gradients[-1][0] = gradients[-1][0].T
    return gradients


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_gradients_equal_the_papers_at_any_batch_size(tiny, depth):
    model = CDL(4, preset="paper", depth=depth, **LAMBDAS)
    model.fit(tiny, epochs=1, verbose=0)
    assert [pair[1].shape[0] for pair in layers_of(model)] == [
        *[200] * (depth - 1),
        4,
        *[200] * (depth - 1),
        30,
    ]
    counts = tiny.content.bag.toarray()
    expected = back_propagation(model, counts / counts.max(axis=1, keepdims=True))

    def loss_terms(rows):
        targets = tf.gather(model.item_factors.value, rows)
        return model.loss_terms(Feed(tiny.content, ["bag"]).take(rows), targets, 12, training=False)

    for batch_size in (12, 3):
        with tf.GradientTape() as tape:
            batches = tf.reshape(tf.range(12), [-1, batch_size])
            total = sum(batch_size * sum(loss_terms(rows).values()) for rows in batches)
        found = tape.gradient(total, layers_of(model))
        for ours, theirs in zip(tf.nest.flatten(found), tf.nest.flatten(expected), strict=True):
            np.testing.assert_allclose(tf.convert_to_tensor(ours), theirs, atol=2e-5, rtol=1e-4)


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
        model = CDL(4, preset="paper", depth=1, two_step=True)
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


def test_pretraining_lowers_the_first_reconstruction_loss(data):
    def first_loss(epochs):
        model = CDL(16, preset="paper", pretrain_epochs=epochs)
        loss = model.fit(data, epochs=1, verbose=0).history["reconstruction_loss"][0]
        assert_solved(model)
        return loss

    assert first_loss(25) < 0.9 * first_loss(0)


def test_pretraining_needs_the_papers_layers():
    with pytest.raises(CDLError, match="preset='paper'"):
        CDL(encoder=layers.SDAEEncoder(), pretrain_epochs=1)
