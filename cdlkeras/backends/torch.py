"""PyTorch, which runs each op as it comes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import keras
import numpy as np
import scipy.sparse as sp
import torch
from keras import ops

from cdlkeras.backends.base import Backend, Entries


class Torch(Backend):
    """Keras knows nothing of its sparse tensors, so only our own layers are given them."""

    has_sparse_layers = False
    input_errors = (IndexError,)

    # Devices

    def has_accelerator(self) -> bool:
        return ops.zeros(()).device.type != "cpu"

    @contextmanager
    def exact_products(self) -> Iterator[None]:
        settings = torch.backends.cuda.matmul
        precision = settings.fp32_precision
        settings.fp32_precision = "ieee"
        try:
            yield
        finally:
            settings.fp32_precision = precision

    def is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, torch.OutOfMemoryError)

    # Arrays

    def to_tensor(self, array: np.ndarray) -> torch.Tensor:
        # PyTorch has no read-only tensors, and warns of sharing a read-only array.
        shareable = np.require(array, requirements=["WRITEABLE", "C_CONTIGUOUS"])
        return ops.convert_to_tensor(torch.from_numpy(shareable), str(array.dtype))

    def to_array(self, tensor: Any) -> np.ndarray:
        return ops.convert_to_tensor(tensor).numpy(force=True)

    def spare_views(self, weight: keras.Variable) -> None:
        weight.value.data = weight.value.data.clone()

    # Compiling

    def for_inference(
        self, function: Callable[[Any], Any], variables: Callable[[], Sequence[keras.Variable]]
    ) -> Callable[[Any], Any]:
        return torch.no_grad()(function)

    def with_gradients(
        self, function: Callable[[list[torch.Tensor]], torch.Tensor], inputs: list[torch.Tensor]
    ) -> tuple[torch.Tensor, list[torch.Tensor]]:
        inputs = [tensor.detach().requires_grad_() for tensor in inputs]
        with torch.enable_grad():
            values = function(inputs)
            gradients = torch.autograd.grad(values.sum(), inputs)
        return values.detach(), list(gradients)

    # A step

    def as_loss(self, loss: torch.Tensor) -> torch.Tensor:
        return loss if loss.requires_grad else loss.requires_grad_()

    def fused_adam_step(
        self, adam: Any, gradient: torch.Tensor, weight: Any, moments: Sequence[Any], rate: Any
    ) -> None:
        if self.has_accelerator():  # reading the step and the rate would wait for it
            return super().fused_adam_step(adam, gradient, weight, moments, rate)
        momentum, velocity = moments
        step = adam.iterations.value.float() + 1
        torch._fused_adam_(
            *(
                [tensor]
                for tensor in (weight.value, gradient.contiguous(), momentum.value, velocity.value)
            ),
            [],
            [step],
            lr=float(ops.convert_to_tensor(rate)),
            beta1=adam.beta_1,
            beta2=adam.beta_2,
            weight_decay=0.0,
            # Keras adds ε before it corrects the velocity's bias, and PyTorch afterwards.
            eps=adam.epsilon / (1 - adam.beta_2 ** float(step)) ** 0.5,
            amsgrad=False,
            maximize=False,
        )
        return None

    # Linear algebra

    def solve_positive(self, systems: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
        # `cholesky_solve` would check for errors too.
        lower, _ = torch.linalg.cholesky_ex(systems)
        half = torch.linalg.solve_triangular(lower, right, upper=False)
        return torch.linalg.solve_triangular(lower.mT, half, upper=True)

    # Sparse matrices

    def is_sparse(self, values: Any) -> bool:
        return isinstance(values, torch.Tensor) and values.is_sparse

    def to_sparse(self, matrix: sp.csr_array) -> torch.Tensor:
        indices = np.array(matrix.tocoo().coords, np.int64)
        return _coo(self.to_tensor(indices), self.to_tensor(matrix.data), matrix.shape)

    def entries(self, sparse: torch.Tensor) -> Entries:
        sparse = sparse.coalesce()
        rows, columns = sparse.indices()
        return Entries(rows, columns, sparse.values())

    def with_values(self, sparse: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
        return _coo(sparse.coalesce().indices(), values, sparse.shape)

    def words_of(self, tokens: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        is_first = torch.arange(tokens.shape[1], device=tokens.device) == 0
        rows, places = torch.nonzero((tokens != 0) | is_first, as_tuple=True)
        return rows, tokens[rows, places]

    def dense(self, values: Any) -> torch.Tensor:
        return ops.convert_to_tensor(values).to_dense()

    def sparse_product(self, sparse: torch.Tensor, dense: torch.Tensor) -> torch.Tensor:
        rows, columns, values = self.entries(sparse)
        starts = torch.searchsorted(rows, torch.arange(len(sparse), device=rows.device))
        return torch.nn.functional.embedding_bag(
            columns, dense, starts, mode="sum", per_sample_weights=values
        )

    def products_at(
        self, pattern: torch.Tensor, left: torch.Tensor, right: torch.Tensor
    ) -> torch.Tensor:
        rows, columns, _ = self.entries(pattern)
        return torch.linalg.vecdot(left.index_select(0, rows), right.index_select(0, columns))


def _coo(indices: torch.Tensor, values: torch.Tensor, shape: Sequence[int]) -> torch.Tensor:
    return torch.sparse_coo_tensor(
        indices, values, shape, is_coalesced=True, check_invariants=False
    )


BACKEND = Torch()
