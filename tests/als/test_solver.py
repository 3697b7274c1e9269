"""One contract for both solvers."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

from cdlkeras.als import batched, compiled
from cdlkeras.als.equations import Noise
from cdlkeras.als.sweeps import Side, Strengths, Sweeper
from cdlkeras.als.workers import Workers
from tests.support import PATIENCE, dense_equation, dense_solve

K = 6


@pytest.fixture(params=[compiled, batched], ids=["compiled", "batched"])
def engine(request, monkeypatch):
    # So few slots make several batches of a width, and the longest rows go in parts.
    monkeypatch.setattr(batched, "_BATCH_FLOATS", 128 * K)
    return request.param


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
def test_equals_a_dense_float64_solve(engine, seed, weighted):
    likes, users, codes = problem(seed, weighted)
    sweeper = Sweeper(sp.csr_array(likes), K, engine)
    strengths = Strengths(2, 0.05, 0.3, 4)
    solved = sweeper.users(Side(codes, engine), strengths).on_host()
    np.testing.assert_allclose(solved, dense_solve(likes, codes, 2, 0.05, 0.3), atol=1e-5)

    items = sweeper.items(Side(users, engine), codes, strengths).on_host()
    liked = likes.any(axis=0)
    expected = dense_solve(likes.T, users, 2, 0.05, 4, codes)
    np.testing.assert_allclose(items[liked], expected[liked], atol=1e-5)
    np.testing.assert_array_equal(items[~liked], codes[~liked])


@pytest.mark.parametrize("seed", range(6))
def test_no_update_worsens_the_objective_and_the_logged_one_is_right(engine, seed):
    likes, users, codes = problem(seed, weighted=seed % 2)
    rng = np.random.default_rng(seed)
    values = (1, rng.choice([0, 0.01, 0.3]), *10 ** rng.uniform(-2, 2, 2))
    sweeper = Sweeper(sp.csr_array(likes), K, engine)
    strengths = Strengths(*values)
    users = Side(users, engine)
    items = Side(codes, engine)
    prior = codes
    trace = [objective(likes, users.on_host(), items.on_host(), codes, *values)]
    for _ in range(4):
        items = sweeper.items(users, prior, strengths)
        trace.append(objective(likes, users.on_host(), items.on_host(), codes, *values))
        users = sweeper.users(items, strengths)
        trace.append(objective(likes, users.on_host(), items.on_host(), codes, *values))
    assert np.all(np.diff(trace) <= 1e-6 * trace[0])
    assert trace[-1] < trace[0]
    logged = sum(sweeper.losses(users, items, prior, strengths).values())
    assert logged == pytest.approx(trace[-1], rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_any_small_shape_is_solved_even_with_no_like(engine, seed):
    rng = np.random.default_rng(seed)
    users, items = rng.integers(1, 12, size=2)
    likes = np.float32(rng.random((users, items)) < seed / 11)
    fixed = rng.normal(size=(items, K)).astype(np.float32)
    solved = Sweeper(sp.csr_array(likes), K, engine).users(
        Side(fixed, engine), Strengths(1, 0.1, 0.5, 1)
    )
    np.testing.assert_allclose(solved.on_host(), dense_solve(likes, fixed, 1, 0.1, 0.5), atol=1e-5)


def test_nan_spreads_to_the_result(engine):
    likes, users, codes = problem(0)
    codes[likes[1].argmax(), 0] = np.nan
    sweeper = Sweeper(sp.csr_array(likes), K, engine)
    strengths = Strengths(1, 0.1, 1, 1)
    items = sweeper.items(Side(users, engine), codes, strengths)
    assert np.isnan(items.on_host()).any()
    assert np.isnan(sum(sweeper.losses(Side(users, engine), items, codes, strengths).values()))


def test_factors_of_another_shape_are_refused(engine):
    likes, users, codes = problem(0)
    sweeper = Sweeper(sp.csr_array(likes), K, engine)
    strengths = Strengths(1, 0.1, 1, 1)
    with pytest.raises(ValueError, match="incompatible"):
        sweeper.users(Side(codes[:-1], engine), strengths)
    with pytest.raises(ValueError, match="incompatible"):
        sweeper.items(Side(users, engine), codes[:, 1:], strengths)
    with pytest.raises(ValueError, match="incompatible"):
        sweeper.losses(Side(users[1:], engine), Side(codes, engine), codes, strengths)


def test_the_likes_take_few_shapes_and_little_padding(monkeypatch):
    monkeypatch.setattr(batched, "_BATCH_FLOATS", 1 << 16)
    rng = np.random.default_rng(0)
    likes = sp.csr_array(rng.random((3000, 1000)) < rng.lognormal(-4, 1, (3000, 1)), dtype="f")
    (batches,) = batched.group_rows(likes, 16).batches.values()
    shapes = [tuple(batch.columns.shape) for batch in batches]
    assert len(set(shapes)) <= 9 < len(shapes)  # one for each width, from 4 to 1,024
    assert sum(rows * width for rows, width in shapes) < 1.8 * likes.nnz


def test_half_a_sweep_reads_nothing_back_and_sends_no_likes(monkeypatch):
    likes, users, codes = problem(0)
    sweeper = Sweeper(sp.csr_array(likes), K, batched)
    strengths = Strengths(1, 0.1, 1, 1)
    users = Side(users, batched)
    codes = batched.array(codes)
    sweeper.items(users, codes, strengths)
    sent = []
    to_tensor = batched.backend.to_tensor
    monkeypatch.setattr(
        batched.backend, "to_tensor", lambda x: sent.append(x.shape) or to_tensor(x)
    )
    monkeypatch.setattr(batched.backend, "to_array", lambda _: pytest.fail("It waited."))
    sweeper.items(users, codes, strengths)
    assert sent == [(K, K), (3,)]


@pytest.mark.parametrize("total", [2, 3, 40])
def test_workers_solve_what_one_does(total):
    likes, users, codes = problem(0, weighted=True)
    start = (Side(users), codes, Strengths(1, 0.1, 1, 1))
    barrier = threading.Barrier(total, timeout=PATIENCE)
    posted = [None] * total

    def work(number):
        def gather(array):
            posted[number] = array
            barrier.wait()
            stacked = np.stack(posted)
            barrier.wait()
            return stacked

        sweeper = Sweeper(sp.csr_array(likes), K, workers=Workers(number, total, gather))
        sides = sweeper.sweep(*start)
        return sides, sweeper.losses(*sides, *start[1:])

    alone = Sweeper(sp.csr_array(likes), K)
    expected = alone.sweep(*start)
    with ThreadPoolExecutor(total) as pool:
        for sides, losses in pool.map(work, range(total)):
            for ours, theirs in zip(sides, expected, strict=True):
                np.testing.assert_allclose(ours.factors, theirs.factors, atol=1e-6)
            assert losses == pytest.approx(alone.losses(*expected, *start[1:]), rel=1e-5)


@pytest.mark.parametrize("count", [0, 2, 20], ids=["empty", "short", "long"])
@pytest.mark.parametrize("side", ["users", "items"])
def test_draws_have_the_conditional_mean_and_covariance(engine, side, count, monkeypatch):
    monkeypatch.setattr(batched, "_BATCH_FLOATS", 1 << 20)
    rng = np.random.default_rng(0)
    copies = 20_000
    temperature = 0.5
    fixed = rng.normal(size=(40, K)).astype(np.float32)
    weights = np.r_[rng.uniform(0.5, 3, count), np.zeros(40 - count)]
    likes = sp.csr_array(np.tile(weights, (copies, 1)), dtype=np.float32)
    noise = Noise(temperature, rng)
    strengths = Strengths(1, 0.1, 2, 2)
    prior = np.zeros(K, np.float32)
    if side == "users":
        draws = Sweeper(likes, K, engine).users(Side(fixed, engine), strengths, noise).on_host()
    else:
        prior += 0.7
        codes = np.tile(prior, (copies, 1))
        draws = (
            Sweeper(likes.T.tocsr(), K, engine)
            .items(Side(fixed, engine), codes, strengths, noise)
            .on_host()
        )

    matrix, right = dense_equation(weights, fixed, 1, 0.1, 2, prior)
    white = (draws - np.linalg.solve(matrix, right)) @ np.linalg.cholesky(matrix / temperature)
    np.testing.assert_allclose(np.mean(white, axis=0), 0, atol=0.03)
    np.testing.assert_allclose(np.cov(np.transpose(white)), np.eye(K), atol=0.04)
