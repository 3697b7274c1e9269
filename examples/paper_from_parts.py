"""The paper's model, put together from the parts and trained by Keras's own `fit`.

With no arguments, it trains on generated data. For citeulike-t, name its folder.
"""

import sys
from pathlib import Path

import keras
import numpy as np

import cdlkeras
from cdlkeras import layers

if len(sys.argv) > 1:
    folder = Path(sys.argv[1])
    train = cdlkeras.Dataset.from_files(folder / "cf-train-10-users.dat", folder / "mult.dat")
    test = cdlkeras.Dataset.from_files(folder / "cf-test-10-users.dat")
else:
    train, test = cdlkeras.Dataset.generated().split(test_fraction=0.2)
# Word counts, [items, vocabulary]. Only under TensorFlow does Keras's fit do well on sparse ones.
is_sparse = keras.backend.backend() == "tensorflow"
bags = train.content.bag if is_sparse else train.content.bag.toarray()
items, vocabulary_size = bags.shape
keras.utils.set_random_seed(0)

weighting = layers.WordWeighting("tfidf_max")
encoder = layers.SDAEEncoder(hidden=[200], sigmoid=True, centred=True, factors=50)
decoder = layers.SigmoidDecoder(hidden=[200], centred=True)
factors = layers.Factors(50, b=0.01, lambda_u=10, lambda_v=0.3)
layers.adapt(train, weighting, encoder, decoder)

# Two networks that share the encoder: one is pulled toward V, and one toward the clean words.
row = keras.Input((), dtype="int32", name="row")
bag = keras.Input((vocabulary_size,), sparse=is_sparse, name="bag")
clean = weighting(bag)
code = encoder(layers.MaskingNoise(0.3)(clean))
offset = factors(row, code)
error = layers.ReconstructionLoss(decoder, lambda_n=1.5)(code, clean)
model = keras.Model([row, bag], [offset, error])
model.compile(keras.optimizers.Adam(3e-3))  # the last two layers bring the loss

# After each epoch, solve V and U around the codes of all items.
codes = keras.Model(bag, code)
update = cdlkeras.callbacks.ALSUpdate(
    data=train, encode=lambda: codes.predict(bags, batch_size=4096, verbose=0)
)
batch_size = min(1024, items // 16)
model.fit([np.arange(items), bags], batch_size=batch_size, epochs=15, callbacks=[update], verbose=2)

live = cdlkeras.Recommender.from_factors(train, factors.users, factors.items)
metrics = live.evaluate(test, k=[50, 300])
print(f"recall@50: {metrics['recall@50']:.3f}")
print(f"recall@300: {metrics['recall@300']:.3f}")
