"""What TensorBoard shows beyond the logs."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from cdlkeras.data.dataset import Dataset, flags
from cdlkeras.data.ids import Id, id_list
from cdlkeras.storage.files import as_cell_text, replacing
from cdlkeras.system import PathLike

_CURVE = (10, 25, 50, 100, 150, 200, 250, 300)
_SAMPLE_USERS = 3
_MAX_JUDGED_USERS = 5000
_MAX_PROJECTED = 10_000


class TensorBoardViews(keras.callbacks.Callback):
    """Adds CDL's own views to TensorBoard. Use it beside `keras.callbacks.TensorBoard`.

    After each epoch: histograms of the item offsets' sizes. At the end: the recall@M curve, some
    users' topics and recommendations, the hyperparameters, and the item vectors for the projector.

    Args:
        log_dir: The folder that TensorBoard reads.
        validation_data: Held-out likes for the recall@M curve, whose step is M.
        users: Whose topics and recommendations to show. By default, three of typical activity.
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
        self.model.data.user_ids.rows(self.users or [])
        self._writer = tf.summary.create_file_writer(str(self.log_dir / "cdl"))
        self._epoch = 0

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._epoch = epoch
        sizes = np.linalg.norm(self.model.item_offsets(), axis=1)
        likes = self.model.data.like_counts()
        groups = {"1 to 4 likes": (likes >= 1) & (likes < 5), "5 or more likes": likes >= 5}
        with self._writer.as_default(epoch):
            for name, members in groups.items():
                if members.any():
                    tf.summary.histogram(f"offset size/{name}", sizes[members])

    def on_train_end(self, logs: Any = None) -> None:
        from tensorboard.plugins.hparams import api as hparams

        model = self.model
        with self._writer.as_default(self._epoch):
            shape = {"preset": model.preset, "encoder": type(model.encoder).__name__}
            hparams.hparams(shape | {"factors": model.settings.factors} | model.hyperparameters())
            for number, user in enumerate(self.users or self._typical_users(), 1):
                tf.summary.text(f"sample user {number}", _verbatim(self._portrait(user)))
            if "objective" in (logs or {}):
                tf.summary.scalar("final/objective", logs["objective"])
            if self.validation_data is not None:
                found = model.evaluate(self.validation_data, _CURVE, max_users=_MAX_JUDGED_USERS)
                tf.summary.scalar("final/recall@300", found["recall@300"])
                for length in _CURVE:
                    tf.summary.scalar("recall@M (step is M)", found[f"recall@{length}"], length)
        self._writer.close()
        self._project()

    def _typical_users(self) -> list[str]:
        counts = np.diff(self.model.data.likes.indptr)
        active = np.argsort(counts, kind="stable")[np.count_nonzero(counts == 0) :]
        return list(self.model.data.user_ids.take(active[len(active) * 3 // 4 :][:_SAMPLE_USERS]))

    def _portrait(self, user: str) -> list[str]:
        data = self.model.data
        liked = data.likes[data.user_ids.rows(user)].indices[:5]
        found = self.model.recommend(user, 5, fallback="popular")
        return [
            f"User {user}",
            *(f"Topic: {', '.join(words)}" for words in self.model.topics(user)),
            *(f"Liked: {data.content.titles[row] or data.item_ids[row]}" for row in liked),
            *(f"Recommended ({item.score:.2f}): {item.title or item.item_id}" for item in found),
        ]

    def _project(self) -> None:
        from tensorboard.plugins import projector

        data, counts = self.model.data, self.model.data.like_counts()
        rows = np.argsort(-counts, kind="stable")
        rows = rows[~flags(data.removed, len(rows))[rows]][:_MAX_PROJECTED]
        with replacing(self.log_dir / "item_vectors.tsv") as draft:
            np.savetxt(draft, self.model.item_factors.numpy()[rows], "%.4g", "\t")
        lines = ["title\titem id\tlikes"]
        for row in rows:
            cells = (data.content.titles[row] or data.item_ids[row], data.item_ids[row])
            lines.append("\t".join([*map(_one_line, map(as_cell_text, cells)), str(counts[row])]))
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
    """An indented Markdown block, in which no title can become markup."""
    return "\n".join(f"    {_one_line(line)}" for line in lines)
