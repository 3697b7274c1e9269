"""Writes a SavedModel that answers with TensorFlow alone."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tensorflow as tf

from cdlkeras.errors import CDLError, examples, require_choice
from cdlkeras.recommending.state import State
from cdlkeras.serving import warm_up
from cdlkeras.serving.exported import Encoder
from cdlkeras.serving.item_signatures import ItemSignatures, Signature
from cdlkeras.serving.signatures import Served
from cdlkeras.storage.files import is_remote, replacing_folder
from cdlkeras.system import PathLike

# In the order to upload.
_CONTENTS = ("variables", "assets", warm_up.FOLDER, "fingerprint.pb", "saved_model.pb")


def export(
    state: State, encoder: Encoder | None, folder: PathLike, format: str = "tf_saved_model"
) -> None:
    """Write the SavedModel to a local folder in one step, or to a new folder of a bucket."""
    require_choice("format", format, ("tf_saved_model",))
    served = Served(state)
    signatures = served.signatures()
    if encoder:
        of_items = ItemSignatures(encoder, state.catalogue.form, state.reads)
        served.kept.of_items = of_items.kept
        signatures |= of_items.signatures()

    def write(path: Path) -> None:
        options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
        with _for_any_device(encoder):
            traced = {name: _traced(signature) for name, signature in signatures.items()}
            tf.saved_model.save(served.kept, str(path), traced, options)
        warm_up.write(path, traced, _samples(state))

    if is_remote(folder):
        _upload(write, os.fspath(folder).rstrip("/"))
    else:
        with replacing_folder(folder, _CONTENTS) as draft:
            write(draft)


def _traced(signature: Signature) -> Any:
    function, specs = signature

    def by_name(*tensors: tf.Tensor) -> dict[str, tf.Tensor]:
        return function(**{spec.name: tensor for spec, tensor in zip(specs, tensors, strict=True)})

    return tf.function(by_name, autograph=False).get_concrete_function(*specs)


@contextmanager
def _for_any_device(encoder: Encoder | None) -> Iterator[None]:
    """Within the block, recurrent layers use no cuDNN op, which a CPU could not run."""
    layers = [layer for layer in (encoder.layers if encoder else ()) if hasattr(layer, "use_cudnn")]
    settings = [layer.use_cudnn for layer in layers]
    try:
        for layer in layers:
            layer.use_cudnn = False
        yield
    finally:
        for layer, setting in zip(layers, settings, strict=True):
            layer.use_cudnn = setting


def _samples(state: State) -> dict[str, str]:
    """Choose warm-up inputs that take every path. No user is named, since one may be erased."""
    item = state.item_ids[0]
    label = next(iter(state.catalogue.labelled), "a tag")
    items = dict.fromkeys(("item_id", "liked_item_id", "candidate_id", "only", "exclude"), item)
    return items | {"tags": label, "exclude_tags": label, "text": state.catalogue.titles[0]}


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
