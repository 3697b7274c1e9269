"""One contract for both solvers."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
import tensorflow as tf

from cdlkeras.als import batched, sweeps
from cdlkeras.als.equations import Noise
from cdlkeras.als.sweeps import Side, Strengths, Sweeper
from tests.support import dense_equation, dense_solve

K = 6


@pytest.fixture(params=["compiled", "batched"])
def solver(request, monkeypatch):
    monkeypatch.setattr(sweeps, "has_gpu", lambda: request.param == "batched")
    assert type(Sweeper(sp.eye_array(2).tocsr(), 2).by_user.rows).__module__.endswith(request.param)


def problem(seed, weighted=False, users=30, items=400):
    """Rows with no like, fewer than K, exactly K, more, and nearly all."""
    rng = np.random.default_rng(seed)
    likes = np.zeros((users, items), np.float32)
    for row, count in enumerate(
        [0, 1, K - 1, K, K + 1, items - 20, *rng.integers(0, 20, users - 6)]
    ):
        columns = rng.choice(items - 5, count, replace=False)
        likes[row, columns] = rng.uniform(0.2, 9, count) if weighted else 1
    return likes, *(rng.normal(size=(n, K)).astype(np.float32) / 2 for n in (users, items))


def objective(likes, users, items, codes, a, b, lambda_u, lambda_v):
    users = np.float64(users)
    items = np.float64(items)
    errors = (b + (a - b) * likes) * ((likes > 0) - users @ items.T) ** 2
    return (
        errors.sum() + lambda_u * np.sum(users**2) + lambda_v * np.sum((items - codes) ** 2)
    ) / 2


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_equals_a_dense_float64_solve(solver, seed, weighted, monkeypatch):
    # So few slots make the longest rows go in chunks.
    monkeypatch.setattr(batched, "group_rows", partial(batched.group_rows, batch_slots=16 * seed))
    likes, users, codes = problem(seed, weighted)
    sweeper = Sweeper(sp.csr_array(likes), K)
    strengths = Strengths.of(2, 0.05, 0.3, 4)
    solved = sweeper.users(Side(codes), strengths).factors
    np.testing.assert_allclose(solved, dense_solve(likes, codes, 2, 0.05, 0.3), atol=1e-5)

    items = sweeper.items(Side(users), tf.constant(codes), strengths).factors.numpy()
    liked = likes.any(axis=0)
    expected = dense_solve(likes.T, users, 2, 0.05, 4, codes)
    np.testing.assert_allclose(items[liked], expected[liked], atol=1e-5)
    np.testing.assert_array_equal(items[~liked], codes[~liked])


@pytest.mark.parametrize("seed", range(6))
def test_no_update_worsens_the_objective_and_the_logged_one_is_right(solver, seed):
    likes, users, codes = problem(seed, weighted=seed % 2)
    rng = np.random.default_rng(seed)
    values = (1, rng.choice([0, 0.01, 0.3]), *10 ** rng.uniform(-2, 2, 2))
    sweeper = Sweeper(sp.csr_array(likes), K)
    strengths = Strengths.of(*values)
    users = Side(users)
    items = Side(codes)
    prior = tf.constant(codes)
    trace = [objective(likes, users.factors, items.factors, codes, *values)]
    for _ in range(4):
        items = sweeper.items(users, prior, strengths)
        trace.append(objective(likes, users.factors, items.factors, codes, *values))
        users = sweeper.users(items, strengths)
        trace.append(objective(likes, users.factors, items.factors, codes, *values))
    assert np.all(np.diff(trace) <= 1e-6 * trace[0])
    assert trace[-1] < trace[0]
    logged = sum(sweeper.losses(users, items, prior, strengths).values())
    assert logged == pytest.approx(trace[-1], rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_any_small_shape_is_solved_even_with_no_like(solver, seed):
    rng = np.random.default_rng(seed)
    users, items = rng.integers(1, 12, size=2)
    likes = np.float32(rng.random((users, items)) < seed / 11)
    fixed = rng.normal(size=(items, K)).astype(np.float32)
    solved = Sweeper(sp.csr_array(likes), K).users(Side(fixed), Strengths.of(1, 0.1, 0.5, 1))
    np.testing.assert_allclose(solved.factors, dense_solve(likes, fixed, 1, 0.1, 0.5), atol=1e-5)


def test_nan_spreads_to_the_result(solver):
    likes, users, codes = problem(0)
    codes[likes[1].argmax(), 0] = np.nan
    sweeper = Sweeper(sp.csr_array(likes), K)
    strengths = Strengths.of(1, 0.1, 1, 1)
    items = sweeper.items(Side(users), tf.constant(codes), strengths)
    assert np.isnan(items.factors).any()
    assert np.isnan(sum(sweeper.losses(Side(users), items, tf.constant(codes), strengths).values()))


def test_factors_of_another_shape_are_refused():
    likes, users, codes = problem(0)
    sweeper = Sweeper(sp.csr_array(likes), K)
    strengths = Strengths.of(1, 0.1, 1, 1)
    with pytest.raises(ValueError, match="incompatible"):
        sweeper.users(Side(codes[:-1]), strengths)
    with pytest.raises(ValueError, match="incompatible"):
        sweeper.items(Side(users), tf.constant(codes[:, 1:]), strengths)
    with pytest.raises(ValueError, match="incompatible"):
        sweeper.losses(Side(users[1:]), Side(codes), tf.constant(codes), strengths)


def test_one_graph_serves_every_size_of_data():
    def graph(users, items):
        likes, _, codes = problem(0, users=users, items=items)
        rows = batched.group_rows(sp.csr_array(likes), K)
        shared = Strengths.of(1, 0.1, 1, 1).for_users(Side(codes))
        return batched.update.graph_for(tf.zeros((users, K)), rows, shared, None, None)

    assert graph(10, 50) is graph(500, 900)


@pytest.mark.parametrize("count", [0, 2, 20], ids=["empty", "short", "long"])
@pytest.mark.parametrize("side", ["users", "items"])
def test_draws_have_the_conditional_mean_and_covariance(solver, side, count):
    rng = np.random.default_rng(0)
    copies = 20_000
    temperature = 0.5
    fixed = rng.normal(size=(40, K)).astype(np.float32)
    weights = np.r_[rng.uniform(0.5, 3, count), np.zeros(40 - count)]
    likes = sp.csr_array(np.tile(weights, (copies, 1)), dtype=np.float32)
    noise = Noise(tf.constant(temperature), tf.constant([1, 2], tf.int64))
    strengths = Strengths.of(1, 0.1, 2, 2)
    prior = np.zeros(K, np.float32)
    if side == "users":
        draws = Sweeper(likes, K).users(Side(fixed), strengths, noise).factors
    else:
        prior += 0.7
        codes = tf.constant(np.tile(prior, (copies, 1)))
        draws = Sweeper(likes.T.tocsr(), K).items(Side(fixed), codes, strengths, noise).factors

    matrix, right = dense_equation(weights, fixed, 1, 0.1, 2, prior)
    white = (draws - np.linalg.solve(matrix, right)) @ np.linalg.cholesky(matrix / temperature)
    np.testing.assert_allclose(np.mean(white, axis=0), 0, atol=0.03)
    np.testing.assert_allclose(np.cov(np.transpose(white)), np.eye(K), atol=0.04)
