"""What a run of `fit` needs of a model."""

from typing import Any, Protocol

import keras
import tensorflow as tf

from cdlkeras.layers.factors import Factors
from cdlkeras.training.feed import Batch
from cdlkeras.training.network.building import Builder
from cdlkeras.training.network.encoding import Encoding
from cdlkeras.training.network.protocol import Network
from cdlkeras.training.stepping import Terms


class Trainable(Network, Protocol):
    preset: str
    latent: Factors
    builder: Builder
    encoding: Encoding
    optimizer: keras.optimizers.Optimizer
    train_function: Any
    steps_per_execution: int

    @property
    def variables(self) -> list[keras.Variable]: ...

    @property
    def weights(self) -> list[keras.Variable]: ...

    def loss_terms(
        self, batch: Batch, targets: Any, items: int, training: bool = True
    ) -> Terms: ...

    def lambda_n(self) -> Any: ...

    def weight_loss(self, items: int) -> tf.Tensor: ...
