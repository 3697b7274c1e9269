"""The CPU solver's inner loops, which Numba compiles. Matrices are float32 in row order.

A library call for each row would cost more than most rows' arithmetic. Here every product is built
on `_add_tile`, and skips the half that symmetry or a triangle makes needless. The loops share one
file because Numba's cache does not notice a change in another.
"""

from collections.abc import Callable
from functools import partial, wraps
from traceback import extract_tb
from typing import Any, ParamSpec, TypeVar

import numba
import numpy as np

Array = np.ndarray
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
TILE = 3  # nine sums and their inputs fit the sixteen vector registers of most processors
_LANES = 8  # rows are filled up with zeros to whole vectors
BLOCK = 120  # rows at a time: a multiple of both, and few enough to stay in the cache
_ZERO = np.float32(0)
_ONE = np.float32(1)
_FIRST = np.intp(0)  # for a plain 0 as an argument, Numba would compile the function again


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    # Sums may be reordered, but NaN must spread, since that is how divergence shows.
    options |= {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
    options["no_cfunc_wrapper"] = True
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # there is no folder to write the cache to
        return numba.njit(function, **options)


def healing(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a function empty Numba's cache and try again, if a file in it is damaged."""

    @wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        try:
            return function(*args, **kwargs)
        except Exception as error:
            frames = extract_tb(error.__traceback__)
            if not any(frame.filename.endswith("caching.py") for frame in frames):
                raise
        for kernel in list(globals().values()):
            if isinstance(kernel, numba.core.dispatcher.Dispatcher):
                kernel.recompile()
        return function(*args, **kwargs)

    return wrapper


def padded(rows: int, columns: int) -> Array:
    """Make zeros, with room for whole tiles and whole vectors."""
    return np.zeros((rows + -rows % TILE, columns + -columns % _LANES), np.float32)


def square(size: int, more_rows: int = 0) -> Array:
    """Do so for products of pairs. A spare vector also spreads a column over the cache."""
    return padded(size + more_rows, size + _LANES)


@partial(_compiled, forceinline=True)
def _add_tile(
    out: Array, sign: np.float32, a: Array, i: int, b: Array, j: int, start: int, stop: int
) -> None:
    """`out[i:i+3, j:j+3] += sign * a[i:i+3, start:stop] @ b[j:j+3, start:stop].T`"""
    # A check for negative indices would keep the loop from being vectorised.
    i, j = max(i, 0), max(j, 0)
    s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = _ZERO
    for k in range(np.uintp(start), np.uintp(stop)):
        a0, a1, a2 = a[i, k], a[i + 1, k], a[i + 2, k]
        b0, b1, b2 = b[j, k], b[j + 1, k], b[j + 2, k]
        s00, s01, s02 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2
        s10, s11, s12 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2
        s20, s21, s22 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2
    sums = (s00, s01, s02, s10, s11, s12, s20, s21, s22)
    for n in range(TILE * TILE):
        out[i + n // TILE, j + n % TILE] += sign * sums[n]


@_compiled
def add_pair_products(out: Array, rows: Array, first: int, last: int, length: int) -> None:
    """Add the products of each of `rows[first:last, :length]` with the rows up to it."""
    for block in range(0, last, BLOCK):
        for i in range(max(first, block), last, TILE):
            for j in range(block, min(i + 1, block + BLOCK), TILE):
                _add_tile(out, _ONE, rows, i, rows, j, _FIRST, length)


@_compiled
def add_gram(out: Array, factors: Array, chosen: Array, weights: Array, room: Array) -> None:
    """Add the lower half of GᵀDG, where G is `factors[chosen]` and D has the `weights`."""
    size = min(len(out), factors.shape[1])
    for first in range(0, len(chosen), room.shape[1]):
        count = min(room.shape[1], len(chosen) - first)
        for i in range(count):
            row = chosen[first + i]
            scale = np.sqrt(weights[first + i])
            for k in range(size):
                room[k, i] = scale * factors[row, k]
        add_pair_products(out, room, _FIRST, size, count)


@_compiled
def multiply(
    out: Array,
    places: Array,
    source: Array,
    chosen: Array,
    triangle: Array,
    lower: bool,
    room: tuple[Array, Array],
) -> None:
    """`out[places] = source[chosen] @ triangle.T`. `room` is zeros for a block of each."""
    size, width = triangle.shape
    products, rows = room
    for first in range(0, len(chosen), BLOCK):
        count = min(BLOCK, len(chosen) - first)
        for i in range(count):
            row = chosen[first + i]
            for k in range(source.shape[1]):
                rows[i, k] = source[row, k]
        for j in range(0, size, TILE):
            start = _FIRST if lower else j - j % _LANES
            stop = min(j + TILE + -(j + TILE) % _LANES, width) if lower else width
            for i in range(0, count, TILE):
                _add_tile(products, _ONE, rows, i, triangle, j, start, stop)
        for i in range(count):
            place = places[first + i]
            for k in range(min(size, out.shape[1])):
                out[place, k] = products[i, k]
                products[i, k] = 0


@_compiled
def factor(gram: Array, diagonal: Array, size: int, rows: int) -> None:
    """Turn the lower half of `gram` into L, where LLᵀ = gram + diag(diagonal).

    L's diagonal is left as its reciprocals. Any `rows` beyond `size` are multiplied by L⁻ᵀ.
    """
    for j in range(0, size, TILE):
        for i in range(j, rows, TILE):
            _add_tile(gram, -_ONE, gram, i, gram, j, _FIRST, j)
        for q in range(j, min(j + TILE, size)):
            # Only rounding can have made the entry negative.
            gram[q, q] = scale = _ONE / np.sqrt(abs(gram[q, q]) + diagonal[q])
            for p in range(q + 1, rows):
                gram[p, q] *= scale
            for k in range(q + 1, min(j + TILE, size)):
                share = gram[k, q]
                for p in range(k, rows):
                    gram[p, k] -= share * gram[p, q]


@_compiled
def _solve(gram: Array, diagonal: Array, right: Array, size: int) -> None:
    """Solve (gram + diag(diagonal)) x = right, in place."""
    factor(gram, diagonal, size, size)
    for i in range(size):
        remainder = right[i]
        for k in range(i):
            remainder -= gram[i, k] * right[k]
        right[i] = remainder * gram[i, i]
    for i in range(size - 1, -1, -1):
        solved = right[i] * gram[i, i]
        right[i] = solved
        for k in range(i):
            right[k] -= solved * gram[i, k]


@_compiled
def solve_rows(
    pulls: Array,
    starts: Array,
    columns: Array,
    excess: Array,
    b: np.float32,
    whitened: Array,
    table: Array,
    room: tuple[Array, Array, Array],
) -> None:
    """Replace each row p of `pulls` with the x of (I + GᵀDG) x = Gᵀc + p.

    `starts`, `columns` and `excess` are D as a CSR matrix, with each row's columns ascending.
    `table` has the products of the first rows of `whitened`. `room` is scratch space.
    """
    system, liked, vectors = room
    diagonal = vectors[0]
    right = vectors[1]
    size = len(right)  # K
    width = whitened.shape[1]  # K, padded
    for row in range(len(starts) - 1):
        x = pulls[row]
        row_columns = columns[starts[row] : starts[row + 1]]
        d = excess[starts[row] : starts[row + 1]]
        likes = len(row_columns)
        for i in range(min(likes, size)):
            for j in range(i + 1):
                system[i, j] = 0
            diagonal[i] = _ONE if likes >= size else _ONE / d[i]

        # A long row solves the K x K system itself.
        if likes >= size:
            for i in range(likes):
                column = row_columns[i]
                confidence = b + d[i]
                for k in range(width):
                    x[k] += confidence * whitened[column, k]
            add_gram(system, whitened, row_columns, d, liked)
            _solve(system, diagonal, x, size)
            continue

        # A short row solves (GGᵀ + D⁻¹) y = D⁻¹c - Gp, and then x = p + Gᵀy.
        tabled = _FIRST
        for i in range(likes):
            column = row_columns[i]
            score = _ZERO
            for k in range(width):
                value = whitened[column, k]
                liked[i, k] = value
                score += value * x[k]
            right[i] = (b + d[i]) / d[i] - score
            tabled += column < len(table)
        tabled -= tabled % TILE
        for i in range(tabled):
            for j in range(i + 1):
                system[i, j] = table[row_columns[i], row_columns[j]]
        add_pair_products(system, liked, tabled, likes, width)
        _solve(system, diagonal, right, likes)
        for i in range(likes):
            share = right[i]
            for k in range(width):
                x[k] += share * liked[i, k]


@_compiled
def score_pairs(out: Array, left: Array, rows: Array, right: Array, columns: Array) -> None:
    """`out[n] = left[rows[n]] @ right[columns[n]]`"""
    for n in range(len(out)):
        row = rows[n]
        column = columns[n]
        score = _ZERO
        for k in range(left.shape[1]):
            score += left[row, k] * right[column, k]
        out[n] = score
