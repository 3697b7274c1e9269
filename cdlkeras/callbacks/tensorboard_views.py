"""What TensorBoard shows beyond the logs."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np

from cdlkeras.callbacks.trained_model import TrainedModel
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.ids import Id, id_list
from cdlkeras.data.records import flags
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.storage.files import as_cell_text, replacing
from cdlkeras.system import PathLike

_CURVE = (10, 25, 50, 100, 150, 200, 250, 300)
_SAMPLE_USERS = 3
_MAX_JUDGED_USERS = 5000
_MAX_PROJECTED = 10_000


class TensorBoardViews(keras.callbacks.Callback):
    """Adds CDL's own views to TensorBoard. Use it beside `keras.callbacks.TensorBoard`.

    At the start: the graph of the two networks, and the NDCG on the new items that self-tuning
    held out. After each epoch: histograms of the item offsets' sizes. At the end: the recall@M
    curve, some users' topics and recommendations, the hyperparameters, and the item vectors for
    the projector. In a model of your own, list it after `ALSUpdate`.

    Args:
        log_dir: The folder that TensorBoard reads.
        validation_data: Held-out likes for the recall@M curve, whose step is M.
        users: Whose topics and recommendations to show. By default, three of typical activity.

    Example:
        >>> views = TensorBoardViews(tmp_path / "logs", valid)
        >>> history = model.fit(data, epochs=1, verbose=0, callbacks=[views])
        >>> (tmp_path / "logs" / "item_vectors.tsv").exists()
        True
    """

    def __init__(
        self,
        log_dir: PathLike,
        validation_data: Dataset | None = None,
        users: Iterable[Id] | None = None,
    ) -> None:
        super().__init__()
        self.log_dir = Path(log_dir)
        self.validation_data = validation_data
        self.users = None if users is None else id_list(users)

    def on_train_begin(self, logs: Any = None) -> None:
        from cdlkeras.callbacks.event_log import EventLog  # slow to import

        self._trained = TrainedModel(self.model, "TensorBoardViews")
        self._trained.data.user_ids.rows(self.users or [])  # refuses an unknown user now
        self._log = EventLog(self.log_dir / "cdl")
        self._epoch = 0
        self._log.graph(self.model)
        self._write_new_items(self._trained.data.origin.encoder)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._epoch = epoch
        factorization = self._trained.factors.factorization()
        sizes = np.linalg.norm(factorization.items - factorization.codes, axis=1)
        likes = self._trained.data.like_counts()
        groups = {"1 to 4 likes": (likes >= 1) & (likes < 5), "5 or more likes": likes >= 5}
        for name, members in groups.items():
            if members.any():
                self._log.histogram(f"offset size/{name}", sizes[members], epoch)

    def on_train_end(self, logs: Any = None) -> None:
        recommender = self._trained.recommender()
        self._log.hyperparameters(self._hyperparameters())
        for number, user in enumerate(self.users or self._typical_users(), 1):
            portrait = self._portrait(recommender, user)
            self._log.text(f"sample user {number}", _verbatim(portrait), self._epoch)
        if "objective" in (logs or {}):
            self._log.scalar("final/objective", logs["objective"], self._epoch)
        if self.validation_data is not None:
            self._write_recall_curve(recommender, self.validation_data)
        self._log.close()
        self._write_projector()
        del self._trained

    def _write_new_items(self, report: dict[str, Any]) -> None:
        """Write how self-tuning judged the encoder. Later epochs learn from those items too."""
        for epoch, ndcg in enumerate(report.get("by_epoch", ())):
            self._log.scalar("new items/ndcg by epoch of the trial fit", ndcg, epoch)
        for name, ndcg in report.get("by_block", {}).items():
            self._log.scalar(f"new items by column/{name}", ndcg, 0)

    def _write_recall_curve(self, recommender: Recommender, held_out: Dataset) -> None:
        metrics = recommender.evaluate(held_out, _CURVE, max_users=_MAX_JUDGED_USERS)
        self._log.scalar("final/recall@300", metrics["recall@300"], self._epoch)
        for length in _CURVE:
            self._log.scalar("recall@M (step is M)", metrics[f"recall@{length}"], length)

    def _hyperparameters(self) -> dict[str, Any]:
        model = self.model
        factors = self._trained.factors
        if hasattr(model, "hyperparameters"):
            kind = {"preset": model.preset, "encoder": type(model.encoder).__name__}
            return kind | {"factors": factors.factors} | model.hyperparameters()
        strengths = {name: float(value) for name, value in factors.strengths()._asdict().items()}
        return {"factors": factors.factors} | strengths

    def _typical_users(self) -> list[str]:
        """Choose some users at the upper quartile of those who have a like."""
        data = self._trained.data
        counts = np.diff(data.likes.indptr)
        by_activity = np.argsort(counts, kind="stable")[np.count_nonzero(counts == 0) :]
        return data.user_ids.take(by_activity[len(by_activity) * 3 // 4 :][:_SAMPLE_USERS])

    def _portrait(self, recommender: Recommender, user: str) -> list[str]:
        data = self._trained.data
        liked = data.likes[data.user_ids.rows(user)].indices[:5]
        listed = recommender.recommend(user, 5, fallback="popular")
        return [
            f"User {user}",
            *(f"Topic: {', '.join(words)}" for words in recommender.topics(user)),
            *(f"Liked: {data.content.titles[row] or data.item_ids[row]}" for row in liked),
            *(f"Recommended ({item.score:.2f}): {item.title or item.item_id}" for item in listed),
        ]

    def _write_projector(self) -> None:
        """Write the vectors and titles of the most liked items that are still listed."""
        from tensorboard.plugins import projector

        data = self._trained.data
        counts = data.like_counts()
        rows = np.argsort(-counts, kind="stable")
        rows = rows[~flags(data.removed, len(rows))[rows]][:_MAX_PROJECTED]
        with replacing(self.log_dir / "item_vectors.tsv") as draft:
            np.savetxt(draft, self._trained.factors.factorization().items[rows], "%.4g", "\t")

        lines = ["title\titem id\tlikes"]
        for row in rows:
            item_id = data.item_ids[row]
            texts = (data.content.titles[row] or item_id, item_id)
            cells = [_one_line(as_cell_text(text)) for text in texts]
            lines.append("\t".join([*cells, str(counts[row])]))
        with replacing(self.log_dir / "item_titles.tsv") as draft:
            draft.write_text("\n".join(lines) + "\n", encoding="utf-8", errors="replace")

        config = projector.ProjectorConfig()
        config.embeddings.add(
            tensor_name="items", tensor_path="item_vectors.tsv", metadata_path="item_titles.tsv"
        )
        projector.visualize_embeddings(str(self.log_dir), config)


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _verbatim(lines: Sequence[str]) -> str:
    """Make an indented Markdown block, in which no title can become markup."""
    return "\n".join(f"    {_one_line(line)}" for line in lines)
