"""Everything that differs under a `tf.distribute` strategy."""

import json
import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import tensorflow as tf

from cdlkeras.als.graphs import Traced, my_share
from cdlkeras.errors import CDLError


def is_chief(strategy: tf.distribute.Strategy) -> bool:
    """Tell whether this process is the one that writes files."""
    resolver = strategy.cluster_resolver
    if resolver is None or not resolver.task_type:
        return True
    jobs = resolver.cluster_spec().jobs
    return (resolver.task_type, resolver.task_id) == ("chief" if "chief" in jobs else "worker", 0)


def is_multi_worker(strategy: tf.distribute.Strategy) -> bool:
    """Tell whether some replicas are in other processes."""
    replicas = strategy.num_replicas_in_sync
    return replicas > 1 and replicas > len(strategy.extended.worker_devices)


def from_chief(strategy: tf.distribute.Strategy, values: Iterable[Any]) -> list[tf.Tensor]:
    """Give every process the chief's copies of `values`."""
    return list(_first_replicas(strategy, [tf.convert_to_tensor(value) for value in values]))


@Traced
def _first_replicas(strategy: tf.distribute.Strategy, tensors: list[tf.Tensor]) -> list[tf.Tensor]:
    def contribute() -> list[tf.Tensor]:
        first = tf.equal(my_share()[0], 0)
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


def chiefs_numbers(strategy: tf.distribute.Strategy, numbers: dict[str, float]) -> dict[str, float]:
    """Return the chief's values of some named numbers, in single precision like a saved model's."""
    values = np.array(list(numbers.values()), np.float32)
    if numbers and is_multi_worker(strategy):
        values = from_chief(strategy, [values])[0].numpy()
    return dict(zip(numbers, values.tolist(), strict=True))


def strategy_from_environment() -> tf.distribute.Strategy | None:
    """Make the multi-worker strategy, if `TF_CONFIG` has more than one process."""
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
