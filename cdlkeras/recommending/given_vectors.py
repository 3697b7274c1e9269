"""Checks and copies the vectors that a caller gives, whichever backend they come from."""

from typing import Any

import numpy as np

from cdlkeras.errors import CDLError


def checked_vectors(name: str, vectors: Any, of: str, count: int, width: int | None) -> np.ndarray:
    """Copy a matrix with a row for each `of` the data's "users" or "items"."""
    array = _finite_array(name, vectors)
    has_shape = array.ndim == 2 and len(array) == count and array.size
    if not has_shape or width not in (None, array.shape[1]):
        raise CDLError(
            f"{name} must be [{count:,}, {width or 'factors'}], a row for each of the data's {of} "
            f"in their order; got {list(array.shape)}."
        )
    return array


def checked_code(code: Any, width: int) -> np.ndarray:
    """Copy one user's code. It may be a batch of one, as an encoder returns it."""
    array = _finite_array("prior", code)
    if array.shape not in ((width,), (1, width)):
        raise CDLError(f"prior must be one user's code, [{width}]; got {list(array.shape)}.")
    return array.reshape(width)


def _finite_array(name: str, values: Any) -> np.ndarray:
    if hasattr(values, "detach"):  # PyTorch's, which may carry a gradient or lie on a GPU
        values = values.detach().cpu().float()
    try:
        array = np.array(values.numpy() if hasattr(values, "numpy") else values, np.float32)
    except (TypeError, ValueError):
        raise CDLError(f"{name} must be an array of numbers, not {values!r:.40}.") from None
    if not np.isfinite(array).all():
        raise CDLError(f"The vectors in {name} hold NaN or infinity. Train the model again.")
    return array
