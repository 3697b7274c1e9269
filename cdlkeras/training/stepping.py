"""What is added to Keras's own gradient step: around its optimizer, or in place of its loss."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import keras
from keras import ops

from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.layers.contract import Batch
from cdlkeras.layers.sigmoid_start import FedBySigmoids, fed_by_sigmoids, is_sigmoid_stack

Terms = dict[str, Tensor]  # of the objective, by their names in the logs


@dataclass
class Step:
    """A gradient step other than the model's own: a stage of pre-training, or of sampling.

    Attributes:
        optimizer: Takes the step.
        call: Stands in for the model's `call`.
        loss: From a batch, any targets and the result of `call`, to the loss.
        state: The variables, beside the model's, that those two use.
        is_centred: Whether the paper's layers step as if their inputs were centred.
    """

    optimizer: keras.optimizers.Optimizer
    call: Callable[[Batch], Any]
    loss: Callable[[Batch, Any, Any], Tensor]
    state: Sequence[keras.Variable] = ()
    is_centred: bool = False


@contextmanager
def replacing(owner: Any, **attributes: Any) -> Iterator[None]:
    """Within the block, an object has other attributes, which Keras does not track."""
    own = vars(owner)
    before = {name: own[name] for name in attributes if name in own}
    own.update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            del own[name]
        own.update(before)


def forget_graphs(model: keras.Model) -> None:
    """Have Keras trace its steps again, since what they captured has been replaced."""
    model.test_function = None
    model.predict_function = None
    # Within `fit`, Keras has made this function already, and expects to find one.
    if model.train_function is not None:
        model.make_train_function(force=True)


class SharedBlock:
    """Keeps some contexts open while any replica is in a block. Their threads take turns."""

    def __init__(self) -> None:
        self._inside = 0
        self._contexts = ExitStack()

    @contextmanager
    def within(self, *makers: Callable[[], AbstractContextManager[None]]) -> Iterator[None]:
        """The first to come makes and enters the contexts, and the last to go leaves them."""
        self._inside += 1
        try:
            for make in makers if self._inside == 1 else ():
                self._contexts.enter_context(make())
            yield
        finally:
            self._inside -= 1
            if not self._inside:
                self._contexts.close()


def centred_layers(encoder: Any, decoder: Any) -> list[FedBySigmoids]:
    """List the layers that are to step as a `CentredDense` would, yet keep the paper's biases."""
    if not is_sigmoid_stack(encoder, decoder):
        return []
    plain_halves = [half for half in (encoder, decoder) if not half.centred]
    return [layer for half in plain_halves for layer in fed_by_sigmoids(half)]


def descending(
    model: keras.Model, centred: Sequence[FedBySigmoids]
) -> AbstractContextManager[None]:
    """Within the block, gradients go through `descend` on their way to the model's optimizer.

    Its `apply` is the one place that the steps of all backends have in common.
    """
    optimizer = getattr(model.optimizer, "inner_optimizer", model.optimizer)
    stock_apply = optimizer.apply

    def apply(gradients: Sequence[Tensor], trainable_variables: Any = None) -> None:
        descend(stock_apply, gradients, trainable_variables or model.trainable_variables, centred)

    return replacing(optimizer, apply=apply)


def descend(
    apply: Callable[[list[Tensor], list[keras.Variable]], None],
    gradients: Sequence[Tensor | None],
    weights: Sequence[keras.Variable],
    centred: Sequence[FedBySigmoids] = (),
) -> None:
    """Have an optimizer `apply` gradients. A weight without one is left alone."""
    # Dense, since Keras's optimizers would square a word's repeated slices one by one.
    gradient_of = {
        id(weight): backend.dense(gradient)
        for gradient, weight in zip(gradients, weights, strict=True)
        if gradient is not None
    }
    weights = [weight for weight in weights if id(weight) in gradient_of]
    centred = [layer for layer in centred if {id(layer.kernel), id(layer.bias)} <= {*gradient_of}]

    for kernel, bias, axis in centred:
        for_the_half = ops.expand_dims(gradient_of[id(bias)], axis) / 2
        gradient_of[id(kernel)] = gradient_of[id(kernel)] - for_the_half
    sums_before = [ops.sum(kernel.value, axis) for kernel, _, axis in centred]
    apply([gradient_of[id(weight)] for weight in weights], weights)
    # The bias takes back what the kernel's step added for the half.
    for (kernel, bias, axis), sum_before in zip(centred, sums_before, strict=True):
        backend.subtract_in_step(bias, (ops.sum(kernel.value, axis) - sum_before) / 2)


def total(terms: Terms, metrics: Iterable[keras.Metric]) -> Tensor:
    """Sum the terms, and add each to the running mean of its name."""
    for metric in metrics:
        if metric.name in terms:
            metric.update_state(ops.stop_gradient(terms[metric.name]))
    return sum(terms.values())
