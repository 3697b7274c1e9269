"""JAX, whose steps are pure functions of arrays with fixed shapes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import keras
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

from cdlkeras.backends import jax_sparse
from cdlkeras.backends.base import Backend, Entries

_LEAST_ENTRIES = 1024  # which cost next to nothing, so that all small batches have one shape


class Jax(Backend):
    """Its sparse matrices are padded, so that batches have few shapes."""

    is_stateless = True
    index_type = "int32"

    # Devices

    def has_accelerator(self) -> bool:
        return jax.default_backend() != "cpu"

    def exact_products(self) -> AbstractContextManager[Any]:
        return jax.default_matmul_precision("highest")

    def is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, jax.errors.JaxRuntimeError) and "RESOURCE_EXHAUSTED" in str(error)

    # Arrays

    def to_tensor(self, array: np.ndarray) -> jax.Array:
        return jax.device_put(array)

    def padded_size(self, size: int) -> int:
        """Round up to 2, 3, 4, 6, 8, 12 and so on."""
        step = 1 << max(size.bit_length() - 2, 0)
        return size + -size % step

    # Compiling

    def is_tracing(self) -> bool:
        return isinstance(jnp.zeros(()), jax.core.Tracer)

    def jit(self, function: Callable[..., Any]) -> Callable[..., Any]:
        # XLA would time many kernels for each shape, which on a GPU takes longer than a whole fit.
        return jax.jit(function, compiler_options={"xla_gpu_autotune_level": 0})

    def for_inference(
        self, function: Callable[[Any], Any], variables: Callable[[], Sequence[keras.Variable]]
    ) -> Callable[[Any], Any]:
        @jax.jit
        def of_values(values: list[jax.Array], batch: Any) -> Any:
            with keras.StatelessScope(list(zip(variables(), values, strict=True))):
                return function(batch)

        return lambda batch: of_values([variable.value for variable in variables()], batch)

    def with_gradients(
        self, function: Callable[[list[jax.Array]], jax.Array], inputs: list[jax.Array]
    ) -> tuple[jax.Array, list[jax.Array]]:
        values, pull_back = jax.vjp(function, inputs)
        return values, pull_back(jnp.ones_like(values))[0]

    # A step

    @contextmanager
    def keeping_weights(self, model: keras.Model) -> Iterator[None]:
        # Keras takes the values out of the variables, and gives them back only after a step.
        variables = [*model.variables, *model.optimizer.variables, *model.metrics_variables]
        values = [variable.value for variable in variables]
        try:
            yield
        except Exception:
            for variable, value in zip(variables, values, strict=True):
                if variable._value is None and not value.is_deleted():  # noqa: SLF001
                    variable.assign(value)
            raise

    # Linear algebra

    def solve_positive(self, systems: jax.Array, right: jax.Array) -> jax.Array:
        lower = jax.lax.linalg.cholesky(systems, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((lower, True), right)

    # Sparse matrices

    def is_sparse(self, values: Any) -> bool:
        return isinstance(values, BCOO)

    def to_sparse(self, matrix: sp.csr_array) -> BCOO:
        size = self.padded_size(max(matrix.nnz, _LEAST_ENTRIES))
        indices = np.full((size, 2), matrix.shape, np.int32)  # JAX's padding lies out of bounds
        indices[: matrix.nnz] = np.column_stack(matrix.tocoo().coords)
        values = np.pad(matrix.data, (0, size - matrix.nnz))
        return BCOO((jax.device_put(values), jax.device_put(indices)), shape=matrix.shape)

    def entries(self, sparse: BCOO) -> Entries:
        rows, columns = jnp.minimum(sparse.indices, np.array(sparse.shape) - 1).T
        return Entries(rows, columns, sparse.data)

    def with_values(self, sparse: BCOO, values: jax.Array) -> BCOO:
        return BCOO((values, sparse.indices), shape=sparse.shape)

    def sparse_product(self, sparse: BCOO, dense: jax.Array) -> jax.Array:
        return jax_sparse.product(sparse.shape[0], *self.entries(sparse), dense)

    def products_at(self, pattern: BCOO, left: jax.Array, right: jax.Array) -> jax.Array:
        rows, columns, _ = self.entries(pattern)
        return jax_sparse.products_at(rows, columns, left, right)


BACKEND = Jax()
