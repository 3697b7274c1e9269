"""The samplers against quadrature, and against data drawn from the model."""

import keras
import numpy as np
import pytest
import scipy.sparse as sp
import tensorflow as tf
from scipy.signal import lfilter
from scipy.special import expit

from cdlkeras import CDL, Dataset
from cdlkeras.als.equations import Noise
from cdlkeras.als.sweeps import Side, Strengths, Sweeper
from cdlkeras.layers import SDAEEncoder
from cdlkeras.training.sampling.chain import Chain, effective_size, split_rhat
from cdlkeras.training.sampling.langevin import Langevin
from cdlkeras.training.sampling.layer_states import LayerStates


def moments(energy, *axes):
    """The mean and standard deviation of each variable under exp(-energy), on a grid."""
    grid = np.meshgrid(*axes, indexing="ij", sparse=True)
    density = np.exp(-energy(*grid))
    density /= density.sum()
    means = [np.sum(density * x) for x in grid]
    return means, [np.sum(density * (x - m) ** 2) ** 0.5 for x, m in zip(grid, means, strict=True)]


@pytest.mark.parametrize("temperature", [1.0, 0.2])
def test_the_weight_sampler_matches_quadrature(temperature):
    """A sigmoid unit's weight and bias, in 400 separate chains, from batches of half the data."""
    inputs = np.float32([[0, 1], [2, -1]])
    targets = np.float32([[0.5, 0.9], [0.7, 0.1]])
    weights = keras.Variable(np.zeros((2, 400, 1), np.float32))
    sampler = Langevin(
        0.05, temperature, 2, prior_precision=1.5, watch_steps=4, adapt_steps=800, seed=0
    )
    sampler.build([weights])

    @tf.function
    def run(steps):
        for step in tf.range(steps):
            with tf.GradientTape() as tape:
                output = tf.sigmoid(weights[0] * tf.gather(inputs, step % 2) + weights[1])
                errors = output - tf.gather(targets, step % 2)
                loss = 12 * tf.nn.l2_loss(errors) + 1.5 / 2 * tf.nn.l2_loss(weights.value)
            sampler.apply([tape.gradient(loss, weights.value)], [weights])
        return tf.identity(weights.value)

    def energy(w, b):
        errors = sum(
            (expit(w * x + b) - y) ** 2 for x, y in zip(inputs.flat, targets.flat, strict=True)
        )
        return (12 * errors + 1.5 * (w**2 + b**2)) / 2 / temperature

    run(tf.constant(1000))
    draws = np.concatenate([run(tf.constant(200)) for _ in range(15)], axis=1)[..., 0]
    means, stds = moments(energy, *[np.linspace(-5, 5, 400)] * 2)
    np.testing.assert_allclose(draws.mean(axis=1), means, atol=0.03)
    np.testing.assert_allclose(draws.std(axis=1), stds, rtol=0.05)


def test_the_layer_sampler_matches_quadrature_of_the_appendixs_conditionals():
    """One word and one unit a layer: X_1, the code X_2, X_3 and X_4, in 3,000 copies of an item."""
    copies = 3000
    lambda_s = 6.0
    lambda_v = 4.0
    lambda_n = 9.0
    v = 1.2
    encoder = SDAEEncoder([1], sigmoid=True)
    model = CDL(1, encoder, preset="paper", lambda_v=lambda_v, lambda_n=lambda_n)
    model.fit(
        Dataset.from_matrices(np.ones((1, copies)), np.ones((copies, 1))), epochs=1, verbose=0
    )
    w = [1.0, 3.0, -2.5, 2.0]
    b = [-0.5, -1.0, 1.0, -1.5]
    for layer, pair in ((encoder.words, 0), (encoder.dense[0], 1), (model.decoder.dense[0], 2)):
        layer.set_weights([np.full((1, 1), w[pair]), np.full(1, b[pair])])
    model.decoder.table.assign([[w[3]]])
    model.decoder.bias.assign([b[3]])

    states = LayerStates(model, lambda_s, temperature=1.0)
    move = tf.function(
        lambda: states.move(model.item_batch(tf.range(copies)), tf.fill((copies, 1), v))
    )
    draws = []
    for step in range(200):
        states.adapting.assign(float(step < 50))
        move()
        draws.append([state.numpy()[:, 0] for state in states.states])
    draws = np.concatenate(draws[100::10], axis=1)

    def energy(*x):
        noise = sum((x[n] - expit(w[n] * below + b[n])) ** 2 for n, below in enumerate((1, *x[:3])))
        return (lambda_s * noise + lambda_v * (v - x[1]) ** 2 + lambda_n * (1 - x[3]) ** 2) / 2

    means, stds = moments(energy, *[np.linspace(-2, 3, 41)] * 4)
    np.testing.assert_allclose(draws.mean(axis=1), means[:3], atol=0.01)
    np.testing.assert_allclose(draws.std(axis=1), stds[:3], rtol=0.02)
    assert states.acceptance.numpy() == pytest.approx(0.574, abs=0.1)


def test_intervals_have_their_nominal_coverage_on_data_drawn_from_the_model():
    """Ratings are drawn from N(u·v, 1/C), so they are real numbers, which the solver's own input
    (likes) cannot hold. They enter as a shift of the prior mean, which gives the same conditional.
    """
    rng = np.random.default_rng(0)
    users = 150
    items = 120
    factors = 2
    a = 4.0
    b = 0.05
    lambda_u = 1.0
    lambda_v = 3.0
    codes = rng.normal(size=(items, factors))
    true_users = rng.normal(size=(users, factors)) / lambda_u**0.5
    true_scores = true_users @ (codes + rng.normal(size=codes.shape) / lambda_v**0.5).T
    pattern = rng.random((users, items)) < 0.05
    pattern[np.arange(users), rng.integers(items, size=users)] = True
    confidence = np.where(pattern, a, b)
    ratings = true_scores + rng.normal(size=pattern.shape) / confidence**0.5
    shift = confidence * (ratings - pattern)

    strengths = Strengths(a, b, lambda_u, lambda_v)
    for_items = Sweeper(sp.csr_array(pattern, dtype=np.float32), factors)
    for_users = Sweeper(sp.csr_array(pattern.T, dtype=np.float32), factors)

    def draw(sweeper, fixed, prior, strengths):
        return sweeper.items(Side(fixed), prior, strengths, Noise(1.0, rng)).factors

    v = codes
    scores = []
    for _ in range(400):
        u = draw(for_users, v, shift @ v / lambda_u, Strengths(a, b, 1, lambda_u))
        v = draw(for_items, u, codes + shift.T @ u / lambda_v, strengths)
        scores.append(u @ v.T)
    for level in (0.5, 0.9):
        low, high = np.quantile(scores[50:], [(1 - level) / 2, (1 + level) / 2], axis=0)
        assert np.mean((low < true_scores) & (true_scores < high)) == pytest.approx(
            level, abs=0.035
        )


def test_the_chain_keeps_the_exact_mean_and_a_bounded_sample():
    rng = np.random.default_rng(0)
    draws = np.float32(rng.normal(size=(50, 2, 6, 3)))
    chain = Chain(*np.zeros((2, 6, 3), np.float32), keep=5, seed=0)
    for users, items in draws:
        chain.add(users, items)
    np.testing.assert_allclose(chain.means(), draws.mean(axis=0), atol=1e-6)
    kept = chain.deviations(1) + chain.means()[1]
    distances = np.abs(kept[:, None] - draws[None, :, 1]).max(axis=(2, 3))
    assert distances.shape == (5, 50)
    assert distances.min(axis=1).max() < 0.01
    assert distances.argmin(axis=1).max() > 5


def test_diagnostics_tell_mixed_chains_from_slow_and_drifting_ones():
    white = np.random.default_rng(0).normal(size=(4000, 30))
    slow = lfilter([1], [1, -0.8], white, axis=0)
    assert np.median(effective_size(slow)) == pytest.approx(4000 * 0.2 / 1.8, rel=0.15)
    assert np.median(split_rhat(white)) == pytest.approx(1, abs=0.01)
    assert np.median(split_rhat(white + np.linspace(0, 4, 4000)[:, None])) > 1.3
