"""The collaborative variational autoencoder (Li and She, KDD 2017), from the parts.

The encoder gives a Gaussian over each item's code. A draw from it is pulled toward the item's
vector and decoded, and V is solved around its mean.
"""

from typing import Any

import keras
import numpy as np
from keras import ops

import cdlkeras

FACTORS = 32


@keras.saving.register_keras_serializable("example")
class Sampling(keras.layers.Layer):
    """Draws a code, and adds its divergence from the standard normal prior to the loss."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.seed = keras.random.SeedGenerator(0)

    def call(self, mean: Any, log_variance: Any) -> Any:
        divergence = ops.square(mean) + ops.exp(log_variance) - log_variance - 1
        self.add_loss(ops.mean(ops.sum(divergence, axis=1)) / 2)
        noise = keras.random.normal(ops.shape(mean), seed=self.seed)
        return mean + ops.exp(log_variance / 2) * noise


train, test = cdlkeras.Dataset.generated().split(test_fraction=0.2)
counts = train.content.bag.toarray()
items, words = counts.shape
keras.utils.set_random_seed(0)

row = keras.Input((), dtype="int32", name="row")
bag = keras.Input((words,), name="bag")
hidden = keras.layers.Dense(200, "tanh")(bag)
mean = keras.layers.Dense(FACTORS)(hidden)
code = Sampling()(mean, keras.layers.Dense(FACTORS)(hidden))
factors = cdlkeras.layers.Factors(FACTORS, b=0.01, lambda_u=1, lambda_v=1)
model = keras.Model([row, bag], [factors(row, code), keras.layers.Dense(words)(code)])

# With counts as its targets, this loss is minus the log likelihood of an item's words.
likelihood = keras.losses.CategoricalCrossentropy(from_logits=True)
model.compile("adam", loss=[None, likelihood], loss_weights=[None, 10])

encoder = keras.Model(bag, mean)
update = cdlkeras.callbacks.ALSUpdate(data=train, encode=lambda: encoder(counts))
no_target = np.zeros((items, FACTORS))
model.fit([np.arange(items), counts], [no_target, counts], epochs=10, callbacks=[update], verbose=2)

live = cdlkeras.Recommender.from_factors(
    train, factors.users, factors.items, codes=factors.codes, encoder=encoder, calibrate=True
)
live.add_items("sequel", train.content.texts[0])
print("most like the new item:", live.similar_items("sequel", k=1)[0].item_id)
print(f"recall@50 on generated data: {live.evaluate(test, k=50)['recall@50']:.3f}")
