"""Runs functions as graphs that are traced once, whatever the number of rows or replicas."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, ParamSpec

import numpy as np
import tensorflow as tf

_Arguments = ParamSpec("_Arguments")
_BYTES_A_MESSAGE = 1 << 22
Share = tuple[tf.Tensor | int, int]  # (i, n): every n-th part, starting with the i-th


class Traced(Generic[_Arguments]):
    """A function run as a graph in which the first dimension of every tensor may vary."""

    def __init__(self, function: Callable[_Arguments, Any]) -> None:
        # Autograph would only add tracing time: there is no Python control flow on tensors.
        self.function = tf.function(function, autograph=False)

    def graph_for(self, *arguments: Any) -> Any:
        """Find or trace the graph for arguments like these."""
        return self.function.get_concrete_function(*tf.nest.map_structure(_relaxed, arguments))

    def __call__(self, *arguments: _Arguments.args, **_: _Arguments.kwargs) -> Any:
        return self.graph_for(*arguments)(*arguments)


def _relaxed(value: Any) -> Any:
    if not isinstance(value, tf.Tensor):
        return value
    return tf.TensorSpec([None, *value.shape[1:]] if value.shape.rank else [], value.dtype)


def has_gpu() -> bool:
    """Tell whether TensorFlow has a GPU."""
    return bool(tf.config.list_logical_devices("GPU"))


@contextmanager
def exact_products() -> Iterator[None]:
    """Keep a GPU from rounding products to TF32's ten binary digits within the block."""
    was_on = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(was_on)


def my_share() -> Share:
    """Return this replica's number, and the number of replicas."""
    context = tf.distribute.get_replica_context()
    return context.replica_id_in_sync_group, context.num_replicas_in_sync


def divided(strategy: tf.distribute.Strategy | None, compute: Callable[[Share], Any]) -> Any:
    """Let each replica compute its share of some rows, and give every process all of them."""
    if strategy is None or strategy.num_replicas_in_sync == 1:
        return compute((0, 1))
    # A spare row keeps a replica with no work from giving the collective an empty tensor.
    shares = strategy.run(lambda: _with_spare_row(*compute(my_share())))
    ids, vectors = (strategy.gather(share, axis=0) for share in shares)
    real = tf.where(ids >= 0)[:, 0]
    return tf.gather(ids, real), tf.gather(vectors, real)


def _with_spare_row(ids: tf.Tensor, vectors: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    return tf.pad(ids, [[0, 1]], constant_values=-1), tf.pad(vectors, [[0, 1], [0, 0]])


class Workers:
    """Processes with one replica each, which divide rows that they solve outside TensorFlow."""

    def __init__(self, strategy: tf.distribute.Strategy) -> None:
        self._strategy = strategy
        self.count = int(strategy.num_replicas_in_sync)
        # The chief, if there is one, comes before the workers.
        resolver = strategy.cluster_resolver
        chiefs = "chief" in resolver.cluster_spec().jobs and resolver.task_type != "chief"
        self.number = int(resolver.task_id + chiefs)

    @classmethod
    def of(cls, strategy: tf.distribute.Strategy | None) -> "Workers | None":
        """Return the workers of a strategy, if it has one replica in each process."""
        return cls(strategy) if strategy and len(strategy.extended.worker_devices) == 1 else None

    def edges(self, costs: np.ndarray) -> list[int]:
        """Find where each worker's rows begin, and where the last one's end. Each has some."""
        numbers = np.arange(self.count + 1)
        by_cost = np.searchsorted(np.cumsum(costs), costs.sum() * numbers / self.count)
        # Counting each edge from its worker's number keeps the edges at least one row apart.
        spare_rows = (by_cost - numbers).clip(0, len(costs) - self.count)
        edges = np.maximum.accumulate(spare_rows) + numbers
        return [0, *edges[1:-1].tolist(), len(costs)]

    def exchange(self, rows: np.ndarray, edges: list[int]) -> None:
        """Fill in the other workers' rows, in pieces, since TensorFlow copies what it sends."""
        stretches = np.split(rows, edges[1:-1])
        longest = max(map(len, stretches))
        size = min(max(_BYTES_A_MESSAGE // rows[0].nbytes, 1), longest)
        piece = np.zeros((size, *rows.shape[1:]), rows.dtype)
        for start in range(0, longest, size):
            parts = [stretch[start : start + size] for stretch in stretches]
            piece[: len(parts[self.number])] = parts[self.number]
            pieces = np.split(np.asarray(_gathered(self._strategy, tf.constant(piece))), self.count)
            for number, (part, theirs) in enumerate(zip(parts, pieces, strict=True)):
                if number != self.number:
                    part[:] = theirs[: len(part)]


@Traced
def _gathered(strategy: tf.distribute.Strategy, piece: tf.Tensor) -> tf.Tensor:
    return strategy.gather(strategy.run(lambda: tf.identity(piece)), axis=0)


def concat_map(
    compute: Callable[[tf.Tensor], tuple[tf.Tensor, tf.Tensor]],
    parts: tf.Tensor,
    share: Share,
    factors: int,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Join the `(ids, vectors)` that `compute` gives for a share of some numbered parts."""
    first, stride = share
    count = (parts - first + stride - 1) // stride

    def pieces(empty: tf.Tensor) -> tf.TensorArray:
        """Make room for the pieces. The last is empty, so that there is always one to join."""
        shape = [None, *empty.shape[1:]]
        array = tf.TensorArray(empty.dtype, count + 1, infer_shape=False, element_shape=shape)
        return array.write(count, empty)

    def step(i: tf.Tensor, ids: tf.TensorArray, vectors: tf.TensorArray) -> tuple[tf.Tensor, ...]:
        new_ids, new_vectors = compute(first + i * stride)
        return i + 1, ids.write(i, new_ids), vectors.write(i, new_vectors)

    start = (0, pieces(tf.zeros([0], tf.int64)), pieces(tf.zeros([0, factors])))
    _, ids, vectors = tf.while_loop(lambda i, *_: i < count, step, start, parallel_iterations=4)
    return ids.concat(), vectors.concat()
