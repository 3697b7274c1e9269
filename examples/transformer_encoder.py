"""A small Transformer as the encoder, written with nothing but Keras."""

from typing import Any

import keras
from keras import ops

import cdlkeras


@keras.saving.register_keras_serializable("example")
class TransformerEncoder(keras.layers.Layer):
    reads = "tokens"  # int32 [items, length]; 0 is padding, and words count from 1

    def __init__(self, vocabulary_size: int, factors: int, length: int = 32, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.vocabulary_size = vocabulary_size
        self.factors = factors
        self.length = length
        self.words = keras.layers.Embedding(vocabulary_size + 1, factors)
        self.positions = keras.layers.Embedding(length, factors)
        self.attention = keras.layers.MultiHeadAttention(num_heads=2, key_dim=16)
        self.norm = keras.layers.LayerNormalization()
        self.hidden = keras.layers.Dense(2 * factors, activation="gelu")
        self.project = keras.layers.Dense(factors)

    def build(self, input_shape: Any) -> None:
        shape = (None, None, self.factors)
        for layer in (self.words, self.positions, self.norm, self.hidden):
            layer.build(shape)
        self.attention.build(shape, shape)
        self.project.build((None, None, 2 * self.factors))

    def call(self, tokens: Any) -> Any:
        tokens = tokens[:, : self.length]
        present = ops.not_equal(tokens, 0)
        x = self.words(tokens) + 0.1 * self.positions(ops.arange(ops.shape(tokens)[1]))
        x = self.norm(x + self.attention(x, x, attention_mask=present[:, None, :]))
        x = x + self.project(self.hidden(x))
        return ops.normalize(ops.sum(x * ops.cast(present, x.dtype)[..., None], axis=1))

    def get_config(self) -> dict[str, Any]:
        sizes = {"vocabulary_size": self.vocabulary_size, "factors": self.factors}
        return super().get_config() | sizes | {"length": self.length}


if __name__ == "__main__":
    data = cdlkeras.Dataset.generated()
    train, test = data.split(test_fraction=0.2)
    model = cdlkeras.CDL(encoder=TransformerEncoder(len(data.vocabulary), factors=32))
    model.fit(train, verbose=2)
    print(f"recall@50 on generated data: {model.evaluate(test, k=50)['recall@50']:.3f}")
