"""The files that lie beside a model's, other than its journal."""

import glob
from contextlib import suppress
from pathlib import Path

from cdlkeras.errors import CDLError
from cdlkeras.storage.commit import Commit, own_like
from cdlkeras.storage.files import is_locked, replacing
from cdlkeras.system import PathLike

# These are shown to whoever reads the server's status, so none holds an id.
UNFINISHED = "The last retraining was stopped before it finished."
FAILED = "The last retraining failed. Its own output has the cause."


def previous_of(model: PathLike) -> Path:
    """Return where the model from before the last retraining lies."""
    return Path(model).with_suffix(".previous.keras")


def checkpoints_of(model: PathLike, kinds: tuple[str, ...] = ("backup", "retrain")) -> list[Path]:
    """Find the files from which an interrupted `train` or `retrain` would resume."""
    path = Path(model)
    patterns = (f"{glob.escape(path.stem)}.{kind}-{'[0-9a-f]' * 8}.keras" for kind in kinds)
    return [checkpoint for pattern in patterns for checkpoint in path.parent.glob(pattern)]


class RetrainingNote:
    """A sentence on why a model's last retraining did not succeed, for its server to show."""

    def __init__(self, model: PathLike) -> None:
        self._model = Path(model)
        self._path = self._model.with_name(f".{self._model.name}.retraining")

    def written(self) -> str | None:
        """Return the sentence, if there is one."""
        with suppress(OSError):
            return self._path.read_text("utf-8", errors="replace")
        return None

    def failure(self) -> str | None:
        """Return the sentence, unless it is only that of a retraining that is still under way."""
        sentence = self.written()
        return None if sentence == UNFINISHED and is_locked(self._model) else sentence

    def write(self, sentence: str) -> None:
        """Replace the sentence. A full disk must not hide the error that is being noted."""
        with suppress(OSError, CDLError), replacing(self._path) as draft:
            draft.write_text(sentence, "utf-8")
            own_like(self._model, draft)

    def clear(self, commit: Commit) -> None:
        """Note that a retraining succeeds with this commit."""
        commit.remove(self._path)
