"""The callbacks that `fit` runs, in the order that they need."""

import time
from collections.abc import Sequence
from typing import Any

import keras

from cdlkeras.callbacks.als_update import ALSUpdate
from cdlkeras.callbacks.ranking_evaluation import RankingEvaluation
from cdlkeras.errors import CDLError
from cdlkeras.training.workers import agree_with_chief, from_chief, is_multi_worker

_FILE_WRITERS = (
    keras.callbacks.ModelCheckpoint,
    keras.callbacks.BackupAndRestore,
    keras.callbacks.TensorBoard,
    keras.callbacks.CSVLogger,
)


def ordered_callbacks(given: Sequence[Any], chief: bool, brief: bool) -> list[Any]:
    """ALS first, then the ranking metrics, then whatever reads them. Only the chief writes."""
    updates = [callback for callback in given if isinstance(callback, ALSUpdate)]
    if len(updates) > 1:
        # A sampler takes the place of a plain update.
        updates = [update for update in updates if type(update) is not ALSUpdate]
        if len(updates) != 1:
            raise CDLError("Give one ALSUpdate at most. For more sweeps, use ALSUpdate(sweeps=2).")
    evaluations = [callback for callback in given if isinstance(callback, RankingEvaluation)]
    columns = [name for evaluation in evaluations for name in evaluation.log_names()]
    rest = []
    for callback in given:
        writes = isinstance(callback, _FILE_WRITERS) or hasattr(callback, "log_dir")
        if not isinstance(callback, ALSUpdate | RankingEvaluation) and (chief or not writes):
            is_table = isinstance(callback, keras.callbacks.CSVLogger)
            rest += _with_columns(callback, columns) if is_table else [callback]
    lines = [_EpochLine()] if brief and chief else []
    return [*(updates or [ALSUpdate()]), *evaluations, *rest, *lines, _FollowChief()]


def _with_columns(logger: Any, names: list[str]) -> list[Any]:
    """A CSVLogger takes its columns from the first epoch, which may not have been validated."""
    lacking: list[str] = []

    def fill(epoch: int, logs: dict[str, Any]) -> None:
        lacking[:] = {*names} - logs.keys()
        logs.update(dict.fromkeys(lacking, "NA"))

    def clear(epoch: int, logs: dict[str, Any]) -> None:
        for name in lacking:
            del logs[name]

    before, after = (keras.callbacks.LambdaCallback(on_epoch_end=hook) for hook in (fill, clear))
    return [before, logger, after]


class _EpochLine(keras.callbacks.Callback):
    """One short line an epoch, in place of every loss term."""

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
        model, strategy = self.model, self.model.distribute_strategy
        if is_multi_worker(strategy):
            (epoch,) = from_chief(strategy, [float(model._initial_epoch or 0)])
            model._initial_epoch = int(epoch)
            agree_with_chief(strategy, [*model.weights, *model.optimizer.variables])
