"""What each backend has to say: about its devices, compiling, and sparse matrices."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import keras
import numpy as np
import scipy.sparse as sp
from keras import ops

from cdlkeras.backends.batching import Batching
from cdlkeras.backends.replicas import Replicas

Tensor = Any  # of the backend in use


class Entries(NamedTuple):
    """The stored entries of a sparse matrix, in row order. One whose value is 0 is padding."""

    rows: Tensor
    columns: Tensor
    values: Tensor


class Backend(ABC):
    """The methods with a body say it in `keras.ops`. A backend that can do better overrides them.

    Attributes:
        is_stateless: Whether a step is a pure function, compiled again for each new shape.
        has_sparse_layers: Whether Keras's own layers take this backend's sparse matrices.
        keeps_dense_bags: Whether `sparse_if_it_pays` leaves them as they are.
        steps_on_rows: Whether a step is given item rows, and makes its own batch of them.
        index_type: The integers that stay on an accelerator.
        input_errors: What an op raises for a value that it cannot take.
    """

    is_stateless = False
    has_sparse_layers = True
    keeps_dense_bags = True
    steps_on_rows = False
    index_type = "int64"
    input_errors: tuple[type[Exception], ...] = ()

    # Devices

    @abstractmethod
    def has_accelerator(self) -> bool:
        """Tell whether tensors lie on a GPU or the like."""

    @abstractmethod
    def exact_products(self) -> AbstractContextManager[Any]:
        """Keep a GPU from rounding products to TF32's ten binary digits within the block."""

    @abstractmethod
    def is_out_of_memory(self, error: Exception) -> bool:
        """Tell whether an error says that a device is full."""

    def replicas(self, model: keras.Model | None = None) -> Replicas:
        """Return the devices and processes that share a model's work, or else the scope's."""
        return Replicas()

    def on_device(self, device: str | None) -> AbstractContextManager[Any]:
        """Work on one of the replicas' devices within the block. None is the usual one."""
        return nullcontext() if device is None else keras.device(device)

    # Arrays

    def to_tensor(self, array: np.ndarray) -> Tensor:
        """Make a tensor, without a copy if possible. The array must not be written to again."""
        return ops.convert_to_tensor(array)

    def to_array(self, tensor: Tensor) -> np.ndarray:
        """Make an array, without a copy if possible. It must not be written to."""
        return np.asarray(tensor)

    def spare_views(self, weight: keras.Variable) -> None:
        """Keep the next assignment to a weight from changing the arrays that view it."""
        return

    def rows_of(self, table: Any, rows: Tensor) -> Tensor:
        """Look up some rows of a table, which may be a weight."""
        return ops.take(table, rows, axis=0)

    def to_batch(self, values: np.ndarray | sp.csr_array) -> Tensor:
        """Put some items' content on the device. A sparse matrix stays sparse."""
        return self.to_sparse(values) if sp.issparse(values) else ops.convert_to_tensor(values)

    def padded_size(self, size: int) -> int:
        """Round up a size that varies from batch to batch, where each new one costs time."""
        return size

    # Compiling

    def is_tracing(self) -> bool:
        """Tell whether a function is being compiled, so that weights have no values to read."""
        return False

    def outside_graphs(self) -> AbstractContextManager[Any]:
        """Within the block, work is done at once, even while a function is being traced."""
        return nullcontext()

    def jit(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Compile a function of tensors that reads no variable, to be called outside any trace."""
        return function

    @abstractmethod
    def for_inference(
        self, function: Callable[[Any], Any], variables: Callable[[], Sequence[keras.Variable]]
    ) -> Callable[[Any], Any]:
        """Compile a function of a batch, which reads these variables and needs no gradient."""

    @abstractmethod
    def with_gradients(
        self, function: Callable[[list[Tensor]], Tensor], inputs: list[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        """Return a function's values, and the gradients of their sum for its inputs."""

    # A step

    def batches_for_fit(
        self, batching: Batching, first_epoch: int, step_data: Callable[[Any], Any]
    ) -> Any:
        """Make the endless batches that Keras's `fit` takes. `step_data` fills in some rows."""
        return (step_data(rows) for rows in batching.rows_from(first_epoch))

    def batches_for_predict(self, take: Callable[[Any], Any], items: int, size: int) -> Any:
        """Make what Keras's `predict` takes: all items in their order, some at a time."""
        return ((take(rows),) for rows in np.split(np.arange(items), range(size, items, size)))

    def for_rows(self, take: Callable[[np.ndarray], dict[str, Any]], rows: Any) -> dict[str, Any]:
        """Have the host `take` some rows of each form of content, and put them on the device."""
        taken = take(self.to_array(rows) if ops.is_tensor(rows) else np.asarray(rows))
        return {form: self.to_batch(values) for form, values in taken.items()}

    def keeping_weights(self, model: keras.Model) -> AbstractContextManager[Any]:
        """Within the block, a step that cannot be compiled leaves the model its weights."""
        return nullcontext()

    def as_loss(self, loss: Tensor) -> Tensor:
        """Let a step go ahead on a loss even if no trainable weight has a part in it."""
        return loss

    def fused_adam_step(
        self, adam: Any, gradient: Tensor, weight: Any, moments: Sequence[Any], rate: Tensor
    ) -> None:
        """Update one weight as Keras's Adam does, in one pass over it."""
        keras.optimizers.Adam.update_step(adam, gradient, weight, rate)

    def subtract_in_step(self, weight: keras.Variable, change: Tensor) -> None:
        """Subtract from a weight a change that every replica has alike."""
        weight.assign_sub(change)

    # Linear algebra

    def half_squared_norm(self, weight: keras.Variable) -> Tensor:
        """Compute |W|² / 2."""
        return ops.sum(ops.square(weight)) / 2

    @abstractmethod
    def solve_positive(self, systems: Tensor, right: Tensor) -> Tensor:
        """Solve positive definite `[count, n, n]` systems for `[count, n, 1]`.

        Keras's `cholesky` would wait for the device, to raise an error. Here NaN spreads.
        """

    # Sparse matrices

    @abstractmethod
    def is_sparse(self, values: Any) -> bool:
        """Tell whether this is one of the backend's sparse matrices."""

    @abstractmethod
    def to_sparse(self, matrix: sp.csr_array) -> Tensor:
        """Make the backend's sparse matrix."""

    @abstractmethod
    def entries(self, sparse: Tensor) -> Entries:
        """List a sparse matrix's entries."""

    @abstractmethod
    def with_values(self, sparse: Tensor, values: Tensor) -> Tensor:
        """Give a sparse matrix's entries other values."""

    def words_of(self, tokens: Tensor) -> tuple[Tensor, Tensor]:
        """List the rows and the values of padded tokens, unless the backend `is_stateless`.

        An item without a word keeps its first 0, so that every row is there.
        """
        raise NotImplementedError

    def dense(self, values: Tensor) -> Tensor:
        """Make a matrix dense, if it is not."""
        return ops.convert_to_tensor(values, sparse=False)

    def sparse_if_it_pays(self, values: Tensor) -> Tensor:
        """Make a dense bag sparse, where a step can have a number of entries that varies."""
        return values

    @abstractmethod
    def sparse_product(self, sparse: Tensor, dense: Tensor) -> Tensor:
        """Compute `sparse @ dense`, with a gradient for `dense`."""

    @abstractmethod
    def products_at(self, pattern: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """Compute `left @ right.T` at a sparse matrix's entries only, with both gradients."""
