"""The callbacks that `fit` runs, in the order that they need."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np

from cdlkeras.backends import backend
from cdlkeras.callbacks.als_update import ALSUpdate
from cdlkeras.callbacks.ranking_evaluation import RankingEvaluation
from cdlkeras.errors import CDLError
from cdlkeras.layers.factor_store import Fingerprint
from cdlkeras.storage.files import is_remote
from cdlkeras.training.solver import weights_beside

_FILE_WRITERS = (
    keras.callbacks.ModelCheckpoint,
    keras.callbacks.BackupAndRestore,
    keras.callbacks.TensorBoard,
    keras.callbacks.CSVLogger,
)


def ordered_callbacks(given: Sequence[Any], chief: bool, brief: bool) -> list[Any]:
    """Put ALS first, then the ranking metrics, then whatever reads them. Only the chief writes."""
    evaluations = [callback for callback in given if isinstance(callback, RankingEvaluation)]
    validation_logs = [name for evaluation in evaluations for name in evaluation.log_names()]
    ordered = [_the_update(given), *evaluations]
    for callback in given:
        writes_files = isinstance(callback, _FILE_WRITERS) or hasattr(callback, "log_dir")
        if isinstance(callback, ALSUpdate | RankingEvaluation) or (writes_files and not chief):
            continue
        if isinstance(callback, keras.callbacks.CSVLogger):
            ordered += _with_columns(callback, validation_logs)
        elif isinstance(callback, keras.callbacks.TensorBoard):
            ordered += [_MakeFolder(callback.log_dir), callback]
        else:
            ordered.append(callback)
    if brief and chief:
        ordered.append(_EpochLine())
    return [*ordered, _FollowChief()]


def _the_update(given: Sequence[Any]) -> ALSUpdate:
    updates = [callback for callback in given if isinstance(callback, ALSUpdate)]
    if len(updates) > 1:
        # A sampler takes the place of a plain update.
        updates = [update for update in updates if type(update) is not ALSUpdate]
        if len(updates) != 1:
            raise CDLError("Give one ALSUpdate at most. For more sweeps, use ALSUpdate(sweeps=2).")
    return updates[0] if updates else ALSUpdate()


def _with_columns(logger: Any, names: list[str]) -> list[Any]:
    """Show a CSVLogger these logs in every epoch, since it takes its columns from the first."""
    lacking: list[str] = []

    def fill(epoch: int, logs: dict[str, Any]) -> None:
        lacking[:] = set(names) - logs.keys()
        logs.update(dict.fromkeys(lacking, "NA"))

    def clear(epoch: int, logs: dict[str, Any]) -> None:
        for name in lacking:
            del logs[name]

    before = keras.callbacks.LambdaCallback(on_epoch_end=fill)
    after = keras.callbacks.LambdaCallback(on_epoch_end=clear)
    return [before, logger, after]


class _MakeFolder(keras.callbacks.Callback):
    """Makes TensorBoard's folder, which with `embeddings_freq` it writes to before it exists."""

    def __init__(self, folder: str) -> None:
        super().__init__()
        self._folder = folder

    def set_model(self, model: keras.Model) -> None:
        super().set_model(model)
        if not is_remote(self._folder):
            Path(self._folder).mkdir(parents=True, exist_ok=True)


class _EpochLine(keras.callbacks.Callback):
    """Prints one short line an epoch, in place of every loss term."""

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._start = time.monotonic()

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        ranking = [name for name in logs if name.startswith(("val_recall", "val_ndcg"))]
        names = [name for name in ("objective", *ranking[:2], "rhat") if name in logs]
        figures = "".join(f"  {name} {logs[name]:.4g}" for name in names)
        seconds = time.monotonic() - self._start
        print(f"Epoch {epoch + 1}/{self.params['epochs']}  {seconds:.1f}s{figures}", flush=True)


class _FollowChief(keras.callbacks.Callback):
    """Spreads what the chief restored from a backup, so that only its disk matters. Goes last."""

    def on_train_begin(self, logs: Any = None) -> None:
        model = self.model
        replicas = backend.replicas(model)
        if not replicas.workers:
            return
        factors = model.latent
        counts = np.array([model._initial_epoch or 0, factors.epochs_done], np.int64)
        model._initial_epoch, factors.epochs_done = replicas.from_chief(counts).tolist()
        replicas.agree([*model.weights, *model.optimizer.variables])
        factors.network = Fingerprint(weights_beside(model, factors))
