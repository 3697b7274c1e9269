"""Two sparse products for JAX, each of which is the other's gradient.

On a CPU they go through the entries in parts whose vectors stay in the cache, which is several
times faster than JAX's own gather of them all.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

_ENTRIES_ON_A_CPU = 1024


def _in_parts(*by_entry: jax.Array) -> tuple[jax.Array, ...]:
    """Reshape arrays to `[parts, entries]`, filled up with zeros."""
    count = len(by_entry[0])
    size = min(count, _ENTRIES_ON_A_CPU) if jax.default_backend() == "cpu" else count
    size = max(size, 1)
    return tuple(jnp.pad(array, (0, -count % size)).reshape(-1, size) for array in by_entry)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def product(
    height: int, rows: jax.Array, columns: jax.Array, values: jax.Array, dense: jax.Array
) -> jax.Array:
    """Multiply a sparse matrix with so many rows by a dense one."""

    def add_part(total: jax.Array, part: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        rows, columns, values = part
        return total.at[rows].add(values[:, None] * dense[columns]), None

    zeros = jnp.zeros((height, dense.shape[1]), dense.dtype)
    return jax.lax.scan(add_part, zeros, _in_parts(rows, columns, values))[0]


@jax.custom_vjp
def products_at(
    rows: jax.Array, columns: jax.Array, left: jax.Array, right: jax.Array
) -> jax.Array:
    """Compute `left @ right.T` at some entries only."""

    def of_part(part: tuple[jax.Array, ...]) -> jax.Array:
        rows, columns = part
        return jnp.einsum("ek,ek->e", left[rows], right[columns])

    return jax.lax.map(of_part, _in_parts(rows, columns)).reshape(-1)[: len(rows)]


def _product_gradients(height: int, inputs: Any, upstream: jax.Array) -> tuple[Any, ...]:
    rows, columns, values, dense = inputs
    for_values = products_at(rows, columns, upstream, dense)
    return None, None, for_values, product(len(dense), columns, rows, values, upstream)


def _products_at_gradients(inputs: Any, upstream: jax.Array) -> tuple[Any, ...]:
    rows, columns, left, right = inputs
    for_left = product(len(left), rows, columns, upstream, right)
    return None, None, for_left, product(len(right), columns, rows, upstream, left)


product.defvjp(lambda height, *inputs: (product(height, *inputs), inputs), _product_gradients)
products_at.defvjp(lambda *inputs: (products_at(*inputs), inputs), _products_at_gradients)
