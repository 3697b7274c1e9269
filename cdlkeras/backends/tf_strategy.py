"""Replicas under a `tf.distribute` strategy."""

import json
import os
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import tensorflow as tf

from cdlkeras.als.workers import Workers
from cdlkeras.backends.replicas import Replicas
from cdlkeras.errors import CDLError


class StrategyReplicas(Replicas):
    """The devices and workers of a strategy."""

    def __init__(self, strategy: tf.distribute.Strategy) -> None:
        self._strategy = strategy
        self.count = int(strategy.num_replicas_in_sync)
        if self.count == 1:
            return
        devices = strategy.extended.worker_devices
        if len(devices) > 1:
            self.devices = devices
        if self.count > len(devices):
            number = _place_in_cluster(strategy.cluster_resolver)
            self.workers = Workers(number, self.count // len(devices), self._from_each_worker)
            self.is_chief = number == 0

    def scope(self) -> AbstractContextManager[Any]:
        return self._strategy.scope()

    def from_chief(self, array: np.ndarray) -> np.ndarray:
        return array if self.workers is None else self._from_each_worker(array)[0]

    def _from_each_worker(self, array: np.ndarray) -> np.ndarray:
        flat = tf.constant(np.reshape(array, (1, -1)))
        by_replica = np.asarray(_gathered(self._strategy, flat))
        return by_replica[:: len(self.devices) or 1].reshape(-1, *np.shape(array))


@tf.function(autograph=False, reduce_retracing=True)
def _gathered(strategy: tf.distribute.Strategy, row: tf.Tensor) -> tf.Tensor:
    return strategy.gather(strategy.run(lambda: tf.identity(row)), axis=0)


def _place_in_cluster(resolver: Any) -> int:
    """Number this process. The chief, if there is one, comes before the workers."""
    follows_chief = "chief" in resolver.cluster_spec().jobs and resolver.task_type != "chief"
    return int(resolver.task_id + follows_chief)


def replicas_for_command(all_gpus: bool) -> Replicas:
    """Choose where to train: on the workers of `TF_CONFIG`, on all GPUs, or on one device."""
    if _names_several_workers():
        return StrategyReplicas(tf.distribute.MultiWorkerMirroredStrategy())
    return StrategyReplicas(tf.distribute.MirroredStrategy()) if all_gpus else Replicas()


def _names_several_workers() -> bool:
    try:
        config = json.loads(os.environ.get("TF_CONFIG") or "{}")
        cluster = config.get("cluster", {})
        if sum(len(cluster.get(job, ())) for job in ("chief", "worker")) < 2:
            return False
        cluster[config["task"]["type"]][config["task"]["index"]]
    except (ValueError, LookupError, TypeError, AttributeError):
        raise CDLError(
            'TF_CONFIG must be JSON such as {"cluster": {"worker": ["host1:2222", "host2:2222"]}, '
            '"task": {"type": "worker", "index": 0}}.'
        ) from None
    return True
