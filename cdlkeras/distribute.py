"""Everything that differs under a `tf.distribute` strategy."""

import json
import os
from collections.abc import Callable, Iterable
from typing import Any

import tensorflow as tf

from cdlkeras.errors import CDLError
from cdlkeras.graphs import Traced

Share = tuple[tf.Tensor | int, int]


def is_chief(strategy: tf.distribute.Strategy) -> bool:
    """Whether this process is the one that writes files."""
    resolver = strategy.cluster_resolver
    if resolver is None or not resolver.task_type:
        return True
    jobs = resolver.cluster_spec().jobs
    return (resolver.task_type, resolver.task_id) == ("chief" if "chief" in jobs else "worker", 0)


def is_multi_worker(strategy: tf.distribute.Strategy) -> bool:
    replicas = strategy.num_replicas_in_sync
    return replicas > 1 and replicas > len(strategy.extended.worker_devices)


def _my_share() -> Share:
    """In a replica: its number, and the number of replicas."""
    context = tf.distribute.get_replica_context()
    return context.replica_id_in_sync_group, context.num_replicas_in_sync


def divided(strategy: tf.distribute.Strategy | None, compute: Callable[[Share], Any]) -> Any:
    """Let each replica compute its share of some rows, and give every process all of them."""
    if strategy is None or strategy.num_replicas_in_sync == 1:
        return compute((0, 1))
    # A spare row keeps a replica with no work from giving the collective an empty tensor.
    shares = strategy.run(lambda: _with_spare_row(*compute(_my_share())))
    ids, vectors = (strategy.gather(share, axis=0) for share in shares)
    real = tf.where(ids >= 0)[:, 0]
    return tf.gather(ids, real), tf.gather(vectors, real)


def _with_spare_row(ids: tf.Tensor, vectors: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    return tf.pad(ids, [[0, 1]], constant_values=-1), tf.pad(vectors, [[0, 1], [0, 0]])


def from_chief(strategy: tf.distribute.Strategy, values: Iterable[Any]) -> list[tf.Tensor]:
    """The chief's copies of `values`, in every process."""
    return list(_first_replicas(strategy, [tf.convert_to_tensor(value) for value in values]))


@Traced
def _first_replicas(strategy: tf.distribute.Strategy, tensors: list[tf.Tensor]) -> list[tf.Tensor]:
    def contribute() -> list[tf.Tensor]:
        first = tf.equal(_my_share()[0], 0)
        return [tf.where(first, tensor, tf.zeros_like(tensor)) for tensor in tensors]

    return [strategy.reduce("SUM", part, axis=None) for part in strategy.run(contribute)]


def agree_with_chief(strategy: tf.distribute.Strategy, variables: Iterable[Any]) -> None:
    """Give every process the chief's values, which other hardware or a restored backup changes."""
    if is_multi_worker(strategy):
        # Reducing an empty tensor crashes the process.
        variables = [variable for variable in variables if all(variable.shape)]
        values = from_chief(strategy, [variable.numpy() for variable in variables])
        for variable, value in zip(variables, values, strict=True):
            variable.assign(value)


def strategy_from_environment() -> tf.distribute.Strategy | None:
    """The multi-worker strategy, if `TF_CONFIG` describes more than one process."""
    try:
        config = json.loads(os.environ.get("TF_CONFIG") or "{}")
        cluster = config.get("cluster", {})
        if sum(len(cluster.get(job, ())) for job in ("chief", "worker")) < 2:
            return None
        cluster[config["task"]["type"]][config["task"]["index"]]
    except (ValueError, LookupError, TypeError, AttributeError):
        raise CDLError(
            'TF_CONFIG must be JSON such as {"cluster": {"worker": ["host1:2222", "host2:2222"]}, '
            '"task": {"type": "worker", "index": 0}}.'
        ) from None
    return tf.distribute.MultiWorkerMirroredStrategy()
