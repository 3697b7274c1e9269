"""Writes a SavedModel that answers with TensorFlow alone."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import tensorflow as tf

from cdlkeras.errors import CDLError, examples, require_choice
from cdlkeras.recommending.state import State
from cdlkeras.serving.signatures import Encoder, Served
from cdlkeras.storage.files import is_remote, replacing_folder
from cdlkeras.system import PathLike

_CONTENTS = ("variables", "assets", "fingerprint.pb", "saved_model.pb")  # in the order to upload


def export(
    state: State, encoder: Encoder | None, folder: PathLike, format: str = "tf_saved_model"
) -> None:
    """Write the SavedModel to a local folder in one step, or to a new folder of a bucket."""
    require_choice("format", format, ("tf_saved_model",))
    served = Served(state, encoder)

    def write(path: Path) -> None:
        options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
        tf.saved_model.save(served.kept, str(path), served.signatures(), options)

    if is_remote(folder):
        _upload(write, os.fspath(folder).rstrip("/"))
    else:
        with replacing_folder(folder, _CONTENTS) as draft:
            write(draft)


def _upload(write: Callable[[Path], None], target: str) -> None:
    """Write to a bucket. It cannot rename, so nothing is replaced and the graph arrives last."""
    bucket = tf.io.gfile
    try:
        existing = bucket.listdir(target) if bucket.exists(target) else []
        if existing:
            raise CDLError(f"{target} holds files ({examples(existing)}). Choose a new version.")
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder))
            for name in _CONTENTS:
                entry = Path(folder, name)
                for path in filter(Path.is_file, [entry, *entry.glob("*")]):
                    copy = f"{target}/{path.relative_to(folder).as_posix()}"
                    bucket.makedirs(copy.rpartition("/")[0])
                    bucket.copy(str(path), copy)
    except tf.errors.OpError as error:
        raise CDLError(
            f"Cannot write {target}: {error.message[:200]}. Export to a local folder and copy it."
        ) from None
