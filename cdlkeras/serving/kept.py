"""Keeps arrays and look-up tables in a SavedModel."""

from collections.abc import Iterable
from typing import Any

import tensorflow as tf

UNKNOWN = -1


def variable(value: Any) -> tf.Variable:
    return tf.Variable(value, trainable=False)


def table(keys: Iterable[str], values: Iterable[int] | None = None) -> tf.lookup.StaticHashTable:
    """Map texts to numbers, by default to their places. Any other text gives `UNKNOWN`."""
    encoded = [key.encode(errors="surrogatepass") for key in keys]
    numbers = list(range(len(encoded)) if values is None else values)
    if not encoded:  # a table cannot be empty
        encoded, numbers = [b""], [UNKNOWN]
    pairs = tf.lookup.KeyValueTensorInitializer(
        tf.constant(encoded, tf.string), tf.constant(numbers, tf.int64)
    )
    return tf.lookup.StaticHashTable(pairs, default_value=UNKNOWN)
