"""Adds all of an item's columns to a network's code."""

from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from cdlkeras.data.parts import MOST_LOG_GAIN, Part
from cdlkeras.layers.sparse_products import as_sparse, sparse_product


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
        self.supports_jit = False  # XLA cannot compile sparse ops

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

    def call(self, code: tf.Tensor, content: dict[str, Any]) -> tf.Tensor:
        """Encode items. One of which nothing is known keeps the network's code, which is zero.

        Args:
            code: The network's, `[items, factors]`.
            content: By form, with the words weighted. A form that is left out counts as missing.
                Items are new, unless "is_liked" marks them.

        Returns:
            The codes, `[items, factors]`.
        """
        items = tf.shape(code)[0]
        total = tf.zeros([items, self.bias.shape[0]])
        has_any = tf.zeros([items], tf.bool)
        for part, table, centre in zip(self.parts, self.tables, self.centres, strict=True):
            if part.form not in content:
                continue
            if part.is_sparse:
                product, is_present = _sparse_term(content[part.form], table.value, items)
            else:
                values = _flattened(content[part.form])[:, part.start : part.stop]
                product, is_present = _dense_term(values, centre.value, table.value)
            total += product
            has_any |= is_present
        total += tf.where(has_any[:, None], self.bias.value, 0.0)
        log_gain = tf.clip_by_value(
            self.appeal.value * total[:, -1:], -MOST_LOG_GAIN, MOST_LOG_GAIN
        )
        if "is_liked" in content:
            log_gain = tf.where(content["is_liked"][:, None], 0.0, log_gain)
        return self.share.value * code + (1 - self.share.value) * total[:, :-1] * tf.exp(log_gain)

    def compute_output_spec(self, code: keras.KerasTensor, content: Any) -> keras.KerasTensor:
        return keras.KerasTensor(code.shape, "float32")

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"parts": [list(part) for part in self.parts]}


def _flattened(values: Any) -> tf.Tensor:
    width = tf.TensorShape(values.shape[1:]).num_elements()
    return tf.reshape(tf.cast(values, tf.float32), [-1, width])


def _sparse_term(values: Any, table: tf.Tensor, items: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return `values @ table`, and which items have an entry."""
    values = as_sparse(values)
    totals = tf.math.unsorted_segment_sum(values.values, values.indices[:, 0], items)
    return sparse_product(values, table), totals > 0


def _dense_term(
    values: tf.Tensor, centre: tf.Tensor, table: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return `(values - centre) @ table` over the known numbers, and which items have any."""
    is_present = tf.reduce_any(values != 0, axis=1)
    is_known = is_present[:, None] & ~tf.math.is_nan(values)
    return tf.matmul(tf.where(is_known, values - centre, 0.0), table), is_present
