"""Joins Keras's tensors to the engine that suits this machine."""

from typing import Any

import keras
import numpy as np
import scipy.sparse as sp
from keras import ops

from cdlkeras.als import batched, compiled
from cdlkeras.als.equations import Array
from cdlkeras.als.sweeps import Engine, Side, Sweeper
from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.backends.replicas import Replicas


def engine() -> Engine:
    """Choose `batched` where there is an accelerator, and else `compiled`."""
    return batched if backend.has_accelerator() else compiled


def sweeper_for(likes: sp.csr_array, factors: int, replicas: Replicas | None = None) -> Sweeper:
    """Make a sweeper that divides the rows among any replicas. A CPU's cores need no dividing."""
    replicas = replicas or Replicas()
    devices = replicas.devices if backend.has_accelerator() else ()
    return Sweeper(likes, factors, engine(), devices, replicas.workers)


def array_of(values: Any) -> Array:
    """Give an array, a tensor or a weight to the engine. A later step leaves it as it is."""
    if not backend.has_accelerator():
        if not isinstance(values, np.ndarray):
            values = backend.to_array(ops.cast(values, "float32"))
        return compiled.array(values)
    tensor = batched.array(values)
    return _apart(tensor) if isinstance(values, keras.Variable) else tensor


def side_of(values: Any, gram: np.ndarray | None = None) -> Side:
    """Do the same for U or V."""
    return Side(array_of(values), engine(), gram)


def tensor_of(array: Array) -> Tensor:
    """Make an engine's array, or NumPy's, into a value for a weight."""
    return batched.array(array) if isinstance(array, np.ndarray) else _apart(array)


def _apart(tensor: Tensor) -> Tensor:
    """Copy a tensor that a weight also holds, since JAX's next step takes its memory away."""
    return ops.copy(tensor) if backend.is_stateless else tensor
