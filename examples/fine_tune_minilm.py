"""Fine-tunes the sentence model all-MiniLM-L6-v2 end to end, under PyTorch through Keras.

It needs the extras "torch" and "pictures", which brings transformers, and downloads the model.
With no arguments, it trains on generated data. Or name a file of likes and a table of items.
"""

import os
import sys
from typing import Any

os.environ.setdefault("KERAS_BACKEND", "torch")  # before Keras is imported

import keras
import numpy as np
import torch
import transformers

import cdlkeras

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
FACTORS = 384  # the length of its vectors
MOST_PIECES = 64


@keras.saving.register_keras_serializable("example")
class MiniLM(keras.layers.Layer):
    """The mean of the transformer's outputs, at unit length."""

    reads = "pieces"  # the feature that `with_pieces` gives the items

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        # Keras takes a PyTorch module's parameters as the layer's weights.
        self.transformer = transformers.AutoModel.from_pretrained(MODEL, add_pooling_layer=False)
        self.built = True

    def call(self, pieces: torch.Tensor, training: bool = False) -> torch.Tensor:
        # Texts of about one length go through together, so that little time goes to padding.
        order = torch.argsort(torch.count_nonzero(pieces, dim=1))
        groups = order.split(16 if training else 128)
        codes = torch.cat([self.encode(pieces[group], training) for group in groups])
        return codes[torch.argsort(order)]

    def encode(self, pieces: torch.Tensor, training: bool) -> torch.Tensor:
        longest = max(int(torch.count_nonzero(pieces, dim=1).max()), 1)
        is_piece = pieces[:, :longest] != 0
        outputs = self.transformer(pieces[:, :longest].long(), is_piece, training=training)
        sums = torch.sum(outputs.last_hidden_state * is_piece[..., None], dim=1)
        return torch.nn.functional.normalize(sums)


def with_pieces(data: cdlkeras.Dataset) -> cdlkeras.Dataset:
    """Give each item its text as the model's word pieces. New items need them too."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    texts = list(data.content.texts)
    pieces = tokenizer(texts, padding="max_length", truncation=True, max_length=MOST_PIECES)
    return data.with_features({"pieces": np.array(pieces["input_ids"])})


def fine_tuned(train: cdlkeras.Dataset, epochs: int = 2, **arguments: Any) -> cdlkeras.CDL:
    """Train. The model is not compiled, so `fit` finds a rate that suits the given weights."""
    keras.utils.set_random_seed(0)  # PyTorch's dropout has a generator of its own
    # Given settings spare the trial fit, which would take the transformer through four epochs.
    settings = {"b": 0.03, "lambda_u": 10, "lambda_v": 1, "calibrate": False}
    model = cdlkeras.CDL(FACTORS, MiniLM(), **settings)
    model.fit(with_pieces(train), epochs=epochs, batch_size=64, **arguments)
    return model


if __name__ == "__main__":
    if len(sys.argv) > 1:
        data = cdlkeras.Dataset.from_files(*sys.argv[1:3])
    else:
        data = cdlkeras.Dataset.generated(users=300, items=200)
    train, test = data.split(test_fraction=0.2)
    model = fine_tuned(train)
    print(f"recall@50: {model.evaluate(test, k=50)['recall@50']:.3f}")
