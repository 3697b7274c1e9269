"""Run by test_workers.py in processes of their own: trains under a strategy, and reports."""

import os
import sys
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from cdlkeras.als import batched, compiled
from cdlkeras.als.sweeps import Side, Strengths, Sweeper
from cdlkeras.backends.tf_strategy import StrategyReplicas
from cdlkeras.callbacks import PosteriorSampling
from tests.framework.test_own_models import Parts, assert_belong_together
from tests.support import catalogue, small_model

folder = Path(sys.argv[1])
if "TF_CONFIG" in os.environ:
    strategy = tf.distribute.MultiWorkerMirroredStrategy()
else:
    cpu = tf.config.list_physical_devices("CPU")[0]
    tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
    strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
replicas = StrategyReplicas(strategy)
train, test = catalogue().split(0.2)


def swept(engine, *sharing):
    rng = np.random.default_rng(0)
    users, codes = (rng.normal(size=(rows, 16)) for rows in train.likes.shape)
    sweeper = Sweeper(train.likes, 16, engine, *sharing)
    sides = sweeper.sweep(Side(users, engine), codes, Strengths(1, 0.01, 3, 1))
    for device, batches in getattr(sweeper.by_user.rows, "batches", {}).items():
        assert device is None or {batch.columns.device for batch in batches} == {device}
    return np.concatenate([side.on_host() for side in sides])


sweeps = [swept(batched, replicas.devices, replicas.workers), swept(compiled)]

with strategy.scope():
    model = small_model(b=None, calibrate=True)
    model.compile("adam")
checkpoint = keras.callbacks.ModelCheckpoint(folder / "checkpoint.keras")
history = model.fit(
    train, epochs=4, verbose=0, validation_data=test, callbacks=[checkpoint]
).history
copies = strategy.experimental_local_results(model.item_factors.value)
results = {"items": [copy.numpy() for copy in copies], "users": model.user_factors.numpy()}
model.fit(train, verbose=0, callbacks=[PosteriorSampling(2, burn_in=2)])
with strategy.scope():
    paper = small_model(preset="paper", pretrain_epochs=1)
paper.fit(train, epochs=1, steps_per_epoch=2, verbose=0)
results["centred"] = paper.decoder.bias.numpy()
if not replicas.workers:  # where Keras's own fit fails
    with strategy.scope():
        parts = Parts(train)
    parts.fit([parts.update()], epochs=2)
    assert_belong_together(parts.factors, parts.encoder(parts.bags), train)
np.savez(
    folder / "results.npz",
    replicas=strategy.num_replicas_in_sync,
    sweeps=sweeps,
    recall=history["val_recall@50"][-1],
    loss=history["loss"][-1],
    sampled=model.encoder.words.kernel.numpy(),
    **results,
)
