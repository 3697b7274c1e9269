"""Run by test_workers.py in processes of their own: trains under a strategy, and reports."""

import sys
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from cdlkeras.als.sweeps import Side, Strengths, Sweeper
from cdlkeras.callbacks import PosteriorSampling
from cdlkeras.training.workers import is_multi_worker, strategy_from_environment
from tests.framework.test_own_models import Parts, assert_belong_together
from tests.support import catalogue, small_model

folder = Path(sys.argv[1])
strategy = strategy_from_environment()
if strategy is None:
    cpu = tf.config.list_physical_devices("CPU")[0]
    tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
    strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
train, test = catalogue().split(0.2)

users, codes = (tf.random.stateless_normal((rows, 16), [0, rows]) for rows in train.likes.shape)
start = (Side(users), codes, Strengths.of(1, 0.01, 3, 1))
sweeps = [
    np.concatenate([side.factors for side in Sweeper(train.likes, 16, used).sweep(*start)])
    for used in (strategy, None)
]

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
if not is_multi_worker(strategy):  # where Keras's own fit fails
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
