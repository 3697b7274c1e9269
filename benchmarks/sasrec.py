"""SASRec (Kang and McAuley, 2018), small, and trained with a sampled softmax. It reads no text."""

from collections import defaultdict
from collections.abc import Iterable

import keras
import numpy as np
import tensorflow as tf

from cdlkeras.evaluation.streaming import Visit

LENGTH = 20
_WIDTH = 64
_BLOCKS = 2
_DROPOUT = 0.3
_NEGATIVES = 1000
_BATCH = 128
_MOST_STEPS = 1500
_STEPS_A_LOOK = 100
_PATIENCE = 2


def _network(table: keras.layers.Embedding) -> keras.Model:
    items = keras.Input((LENGTH,), dtype="int32")
    places = keras.layers.Embedding(LENGTH, _WIDTH)(
        keras.ops.zeros_like(items) + np.arange(LENGTH, dtype="int32")
    )
    x = keras.layers.Dropout(_DROPOUT)(table(items) * _WIDTH**0.5 + places)
    for _ in range(_BLOCKS):
        own = keras.layers.LayerNormalization()(x)
        x += keras.layers.Dropout(_DROPOUT)(
            keras.layers.MultiHeadAttention(1, _WIDTH)(own, own, use_causal_mask=True)
        )
        own = keras.layers.Dense(_WIDTH, "relu")(keras.layers.LayerNormalization()(x))
        x += keras.layers.Dropout(_DROPOUT)(keras.layers.Dense(_WIDTH)(own))
    return keras.Model(items, keras.layers.LayerNormalization()(x))


def _padded(items: list[int], length: int) -> list[int]:
    return [0] * (length - len(items)) + items[-length:]


class SASRec:
    """It trains until some users' last likes, which it is not shown, stop rising."""

    def __init__(self, past: Iterable[Visit], items: int) -> None:
        keras.utils.set_random_seed(0)
        self._likes: dict[str, list[int]] = defaultdict(list)
        for visit in past:
            self.tell(visit)
        self._table = keras.layers.Embedding(items + 1, _WIDTH)
        self._model = _network(self._table)
        self._last = tf.function(lambda rows: self._model(rows)[:, -1])
        rng = np.random.default_rng(0)
        users = [own for own in self._likes.values() if len(own) > 1]
        users = [users[n] for n in rng.permutation(len(users))]
        count = min(len(users) // 2, 1000)
        held = np.array([_padded(own, LENGTH + 1) for own in users[:count]], np.int32)
        self._train([own[:-1] for own in users[:count]] + users[count:], held, rng)
        self._items = self._table.embeddings.numpy()[1:]

    def _train(self, users: list[list[int]], held: np.ndarray, rng: np.random.Generator) -> None:
        windows = [
            own[max(end - LENGTH - 1, 0) : end]
            for own in users
            for end in range(len(own), 1, -LENGTH // 2)
        ]
        rows = np.array([_padded(own, LENGTH + 1) for own in windows], np.int32)
        model = self._model
        table = self._table
        optimizer = keras.optimizers.Adam(2e-3)

        @tf.function
        def step(batch: tf.Tensor, negatives: tf.Tensor) -> None:
            with tf.GradientTape() as tape:
                real = batch[:, :-1] > 0
                states = model(batch[:, :-1], training=True)[real]
                liked = tf.reduce_sum(states * table(batch[:, 1:][real]), 1, keepdims=True)
                logits = tf.concat(
                    [liked, tf.matmul(states, table(negatives), transpose_b=True)], 1
                )
                loss = tf.reduce_mean(tf.reduce_logsumexp(logits, 1) - liked[:, 0])
            gradients = map(tf.convert_to_tensor, tape.gradient(loss, model.trainable_weights))
            optimizer.apply(list(gradients), model.trainable_weights)

        looks = []
        for number in range(1, _MOST_STEPS + 1):
            step(
                rows[rng.integers(len(rows), size=_BATCH)],
                rng.integers(1, table.input_dim, _NEGATIVES),
            )
            if not number % _STEPS_A_LOOK:
                scores = self._last(held[:, :-1]).numpy() @ table.embeddings.numpy().T
                np.put_along_axis(scores, held[:, :-1], -np.inf, axis=1)
                ranks = (scores > np.take_along_axis(scores, held[:, -1:], 1)).sum(axis=1)
                looks.append((np.mean((ranks < 20) / np.log2(ranks + 2)), model.get_weights()))
                if np.argmax([gain for gain, _ in looks]) < len(looks) - _PATIENCE:
                    break
        model.set_weights(max(looks, key=lambda look: look[0])[1])

    def tell(self, visit: Visit) -> None:
        self._likes[visit.user] += [item + 1 for item in visit.items]

    def scores(self, user: str) -> np.ndarray:
        rows = np.array([_padded(self._likes[user], LENGTH)], np.int32)
        logits = self._items @ self._last(rows).numpy()[0]
        return np.exp(logits - logits.max())
