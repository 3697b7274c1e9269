"""The optimizer that `fit` uses when the model was not compiled."""

from typing import Any

import keras
import tensorflow as tf

from cdlkeras.layers.registry import saveable


@saveable
class FusedAdam(keras.optimizers.Adam):
    """Keras's Adam as one kernel: the word matrices are so large that its many passes dominate."""

    def update_step(self, gradient: tf.Tensor, variable: Any, learning_rate: tf.Tensor) -> None:
        index = self._get_variable_index(variable)
        step = tf.cast(self.iterations + 1, tf.float32)
        tf.raw_ops.ResourceApplyAdam(
            var=variable.handle,
            m=self._momentums[index].value.handle,
            v=self._velocities[index].value.handle,
            beta1_power=tf.pow(self.beta_1, step),
            beta2_power=tf.pow(self.beta_2, step),
            lr=tf.cast(learning_rate, tf.float32),
            beta1=self.beta_1,
            beta2=self.beta_2,
            epsilon=self.epsilon,
            grad=gradient,
        )
