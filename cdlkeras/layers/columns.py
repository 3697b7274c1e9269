"""Adds all of an item's columns to a network's code."""

import math
from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.data.parts import MOST_LOG_GAIN, Part
from cdlkeras.layers.bags import bag_product, row_sums


class ColumnEncoder(keras.layers.Layer):
    """Blends a network's code with a linear map of everything that is known about the item.

        (vector, log likes) = bias + Σ part · table
        f_e = share · code + (1 - share) · vector · exp(appeal · log likes)

    The map foresees an item's vector, and how many more likes than usual it will get. So unlike a
    code of unit length, it can say that a new item will have wide appeal. For an item that has
    likes the appeal is 0, since they tell that better.

    No gradient changes the map: `training/column_solver.py` solves it after each epoch. Until then
    the share is 1.

    Args:
        parts: What it reads.
    """

    def __init__(self, parts: Sequence[Part], **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32", "autocast": False})
        self.parts = tuple(parts)
        self.supports_jit = backend.is_stateless  # only JAX can compile the sparse ops

    @property
    def forms(self) -> list[str]:
        """The forms of content that hold its parts."""
        return list(dict.fromkeys(part.form for part in self.parts))

    def build(self, code_shape: Any, content_shape: Any = None) -> None:
        def solved(name: str, shape: tuple[int, ...], start: str = "zeros") -> keras.Variable:
            return self.add_weight(name=name, shape=shape, initializer=start, trainable=False)

        # `recommending/encoding.py` finds the weights by this order.
        outputs = code_shape[-1] + 1
        self.share = solved("share", (), "ones")
        self.appeal = solved("appeal", ())
        self.bias = solved("bias", (outputs,))
        self.tables = [
            solved(f"table_{number}", (part.width, outputs))
            for number, part in enumerate(self.parts)
        ]
        self.centres = [
            solved(f"centre_{number}", (1 if part.is_sparse else part.width,))
            for number, part in enumerate(self.parts)
        ]

    def call(self, code: Tensor, content: dict[str, Any]) -> Tensor:
        """Encode items. One of which nothing is known keeps the network's code, which is zero.

        Args:
            code: The network's, `[items, factors]`.
            content: By form, with the words weighted. A form that is left out counts as missing.
                Items are new, unless "is_liked" marks them.

        Returns:
            The codes, `[items, factors]`.
        """
        items = ops.shape(code)[0]
        total = ops.zeros((items, self.bias.shape[0]))
        has_any = ops.zeros((items,), "bool")
        for part, table, centre in zip(self.parts, self.tables, self.centres, strict=True):
            if part.form not in content:
                continue
            values = content[part.form]
            if part.is_sparse:
                product, is_present = bag_product(values, table.value), row_sums(values) > 0
            else:
                values = _flattened(values)[:, part.start : part.stop]
                product, is_present = _dense_term(values, centre.value, table.value)
            total = total + product
            has_any = has_any | is_present
        total = total + ops.where(has_any[:, None], self.bias.value, 0.0)
        log_gain = ops.clip(self.appeal.value * total[:, -1:], -MOST_LOG_GAIN, MOST_LOG_GAIN)
        if "is_liked" in content:
            log_gain = ops.where(content["is_liked"][:, None], 0.0, log_gain)
        return self.share.value * code + (1 - self.share.value) * total[:, :-1] * ops.exp(log_gain)

    def compute_output_spec(self, code: keras.KerasTensor, content: Any) -> keras.KerasTensor:
        return keras.KerasTensor(code.shape, "float32")

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"parts": [list(part) for part in self.parts]}


def _flattened(values: Tensor) -> Tensor:
    return ops.reshape(ops.cast(values, "float32"), (-1, math.prod(values.shape[1:])))


def _dense_term(values: Tensor, centre: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
    """Return `(values - centre) @ table` over the known numbers, and which items have any."""
    is_present = ops.any(values != 0, axis=1)
    is_known = is_present[:, None] & ~ops.isnan(values)
    return ops.matmul(ops.where(is_known, values - centre, 0.0), table), is_present
