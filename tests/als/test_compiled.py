"""The CPU solver at the edges of its tiles, vectors and blocks."""

import numba
import numpy as np
import pytest
import scipy.sparse as sp

from cdlkeras.als import compiled, kernels
from cdlkeras.als.sweeps import Side, Strengths, Sweeper
from tests.support import dense_solve, run_python

STRENGTHS = (2, 0.05, 0.3, 4)


def problem(factors, users):
    """Items with each number of likes around K, in which a few users like nearly everything."""
    rng = np.random.default_rng(factors)
    counts = [0, 1, 2, 3, 4, factors - 1, factors, factors + 1, users - 1]
    counts += [*rng.integers(factors, size=20)]
    chances = 1 / np.arange(1, users) ** 2
    likes = np.zeros((len(counts), users), np.float32)
    for row, count in zip(likes, counts, strict=True):
        chosen = rng.choice(users - 1, count, replace=False, p=chances / chances.sum())
        row[chosen] = rng.uniform(0.2, 9, count)
    sides = (rng.normal(size=(n, factors)) / factors**0.5 for n in (users, len(counts)))
    return likes, *map(np.float32, sides)


def solved_items(likes, users, priors):
    sweeper = Sweeper(sp.csr_array(likes.T), users.shape[1])
    solved = sweeper.items(Side(users), priors, Strengths(*STRENGTHS))
    return solved.factors, sweeper.by_item.rows


def assert_exact(factors, users):
    likes, users, priors = problem(factors, users)
    solved, rows = solved_items(likes, users, priors)
    expected = dense_solve(likes, users, *STRENGTHS[:2], STRENGTHS[3], priors)
    liked = likes.any(axis=1)
    np.testing.assert_allclose(solved[liked], expected[liked], atol=2e-5 * np.abs(expected).max())
    return rows


@pytest.mark.parametrize("factors", [1, 2, 3, 7, 8, 9, 24, 50, 119, 120, 121])
def test_every_width_is_exact(factors):
    assert_exact(factors, users=400)


def test_tabled_products_are_exact_beyond_one_block():
    assert kernels.BLOCK < assert_exact(factors=400, users=1100).tabled < 1000


@pytest.mark.parametrize("factors", [1, 8, 9, 10, 16, 17])
def test_no_loop_leaves_its_arrays(factors, monkeypatch):
    """As plain Python, where an index too large is an error."""
    for name, value in vars(kernels).items():
        if hasattr(value, "py_func"):
            monkeypatch.setattr(kernels, name, value.py_func)
    monkeypatch.setattr(kernels, "BLOCK", 6)
    monkeypatch.setattr(compiled, "_LOOKUP_COST", 0)
    assert assert_exact(factors, users=25).tabled or factors == 1


def test_the_number_of_threads_changes_nothing(monkeypatch):
    results = []
    for threads in ("1", "5"):
        monkeypatch.setenv("TF_NUM_INTRAOP_THREADS", threads)
        assert compiled.usable_threads() == int(threads)
        results.append(solved_items(*problem(20, users=3000))[0])
    np.testing.assert_array_equal(*results)


def test_very_sure_likes_of_identical_items_stay_finite():
    items = np.tile(np.random.default_rng(0).normal(size=30), (20, 1)).astype(np.float32)
    likes = sp.csr_array(np.full((1, 20), 1e9, np.float32))
    user = Sweeper(likes, 30).users(Side(items), Strengths(1, 0.01, 1, 1)).factors
    np.testing.assert_allclose(items @ user[0], 1, atol=1e-3)


def test_each_kernel_is_compiled_for_one_kind_of_argument():
    """Another kind would add seconds to a first fit."""
    assert_exact(200, users=400)
    kinds = [len(x.signatures) for x in vars(kernels).values() if hasattr(x, "py_func")]
    assert max(kinds) == 1


def test_kernels_work_with_nowhere_to_cache_them(monkeypatch):
    def twice(x):
        return 2 * x

    monkeypatch.setattr(numba.core.caching.FunctionCache._impl_class, "_locator_classes", [])
    with pytest.raises(RuntimeError):
        numba.njit(twice, cache=True)
    assert kernels._compiled(twice)(4) == 8


def test_a_pair_beyond_the_vectors_is_refused():
    vectors = np.ones((3, 2), np.float32)
    inside = np.arange(3)
    assert compiled.pair_products(vectors, inside, vectors, inside).tolist() == [2, 2, 2]
    for rows, columns in ((inside + 1, inside), (inside, inside + 1)):
        with pytest.raises(IndexError):
            compiled.pair_products(vectors, rows, vectors, columns)


def test_a_damaged_cache_is_made_again(tmp_path):
    script = (
        "import numpy as np; from cdlkeras.als import compiled;"
        "x, n = np.ones((1, 3), 'f'), np.zeros(1, int);"
        "print(compiled.pair_products(x, n, x, n))"
    )
    for _ in range(2):
        assert run_python("-c", script, NUMBA_CACHE_DIR=str(tmp_path))[0].strip() == "[3.]"
        files = list(tmp_path.rglob("*.nbi"))
        assert any(file.stat().st_size for file in files)
        for file in files:
            file.write_bytes(b"")


def test_it_imports_no_framework():
    script = (
        "import sys, numpy as np, scipy.sparse as sp; from cdlkeras.als.sweeps import *;"
        "users = Sweeper(sp.eye_array(3).tocsr(), 3).users(Side(np.eye(3)), Strengths(1, 0, 1, 1));"
        "print(users.factors.trace(), {'keras', 'tensorflow', 'jax', 'torch'} & {*sys.modules})"
    )
    trace, frameworks = run_python("-c", script)[0].split()
    assert (float(trace), frameworks) == (pytest.approx(1.5), "set()")
