"""Makes the solvers that take turns with a network's gradient steps."""

from functools import partial

import keras

from cdlkeras.als.equations import Array
from cdlkeras.backends import backend
from cdlkeras.backends.replicas import Replicas
from cdlkeras.data.dataset import Dataset
from cdlkeras.training.column_solver import ColumnSolver
from cdlkeras.training.network.base import Network
from cdlkeras.training.solver import Solver, weights_beside
from cdlkeras.training.tuning.encoder_report import EncoderReport


def solver_for(network: Network, data: Dataset, together: bool = True) -> Solver:
    """Make the solver of U and V for some likes. If `together`, every worker must use it."""

    def encode(replicas: Replicas) -> Array:
        return network.encoding.for_solver(data.content, network.latent.log_counts > 0, replicas)

    return Solver(
        network.latent,
        data,
        encode,
        network_weights=partial(weights_beside, network, network.latent),
        replicas=backend.replicas(network) if together else Replicas(),
        seed=network.seed,
    )


def column_solver_for(network: Network, data: Dataset) -> ColumnSolver | None:
    """Make the solver of the network's `ColumnEncoder`, which is frozen with the encoder."""
    layer = network.column_encoder
    if layer is None or not (layer.trainable and network.encoder.trainable):
        return None
    return ColumnSolver(layer, data, EncoderReport.from_saved(data.origin.encoder).settings)


def column_updates(network: Network, data: Dataset) -> list[keras.callbacks.Callback]:
    """Make the callback that solves any `ColumnEncoder`, before V is solved around it."""
    columns = column_solver_for(network, data)
    if columns is None:
        return []

    def solve(epoch: int, logs: object) -> None:
        columns.solve(backend.to_array(network.latent.targets(columns.rows)))
        backend.replicas(network).agree(columns.layer.weights)

    return [keras.callbacks.LambdaCallback(on_epoch_end=solve)]
