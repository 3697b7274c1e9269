"""The `.keras` file: its format version, the data set inside it, and careful loading."""

import importlib
import json
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import keras
import numpy as np
import scipy.sparse as sp

from cdlkeras.data.content import Content
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.ids import Ids
from cdlkeras.errors import CDLError
from cdlkeras.files import PathLike, require_writable

if TYPE_CHECKING:
    from cdlkeras.model import CDL

FORMAT_VERSION = 1
_NAMES = "names.json"
_ARRAYS = "arrays.npz"
_SPARSE_PARTS = ("data", "indices", "indptr")


def load(path: PathLike, custom_objects: dict[str, Any] | None = None) -> "CDL":
    """Open a saved model, as `keras.saving.load_model` does, with clearer errors.

    No code from the file is run. A custom encoder's class must be registered with Keras, or named
    in `custom_objects`.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            config = json.loads(archive.read("config.json"))
            if damaged := archive.testzip():
                raise zipfile.BadZipFile(damaged)
        if config["registered_name"] != "cdlkeras>CDL":
            raise KeyError("registered_name")
        version = config["config"]["format_version"]
    except OSError as error:
        raise CDLError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from None
    except (KeyError, TypeError):
        raise CDLError(f"{path} is not a cdlkeras model. Give a file from CDL.save.") from None
    except Exception:
        raise CDLError(
            f"{path} is cut off, damaged or not a .keras file. Copy it again, or train again."
        ) from None
    require_known_version(version, str(path))
    # Registers our classes with Keras. On the command line, nothing else may have done so.
    importlib.import_module("cdlkeras.model")
    try:
        # Absolute, so that Keras never takes the name for a remote address.
        return keras.saving.load_model(Path(path).absolute(), custom_objects, safe_mode=True)
    except (TypeError, ValueError, ImportError) as error:
        cause = str(error).split("Exception encountered:")[-1].split("Full object config")[0]
        raise CDLError(f"Cannot open {path}: {' '.join(cause.split())[:400]}") from error


def require_known_version(version: object, name: str = "This model") -> None:
    if version != FORMAT_VERSION:
        raise CDLError(
            f"{name} has format version {version}, and this cdlkeras reads up to "
            f"{FORMAT_VERSION}. Upgrade cdlkeras."
        )


def require_model_path(path: PathLike, overwrite: bool = True) -> None:
    if Path(path).suffix != ".keras":
        raise CDLError(f"A model's file name must end in .keras; got {path}.")
    if not overwrite and Path(path).exists():
        raise CDLError(f"{path} exists. Choose another name, or pass overwrite=True.")
    require_writable(path)


def write_dataset(data: Dataset, folder: str, reads: str) -> None:
    """As JSON and plain arrays, which hold any id in any locale and need no pickle."""
    content = data.content
    names = {
        "user_ids": list(data.user_ids),
        "item_ids": list(data.item_ids),
        "vocabulary": list(content.vocabulary),
        "titles": list(content.titles),
        "named": content.named,
        "min_rating": data.min_rating,
    }
    Path(folder, _NAMES).write_text(json.dumps(names), encoding="ascii")
    matrices = {"likes": data.likes, "dismissed": data.dismissed, "bag": content.bag}
    if reads == "tokens":
        matrices["tokens"] = content.tokens
    arrays: dict[str, Any] = {} if content.vectors is None else {"vectors": content.vectors}
    for name, matrix in matrices.items():
        arrays |= {f"{name}.{part}": getattr(matrix, part) for part in _SPARSE_PARTS}
        arrays[f"{name}.shape"] = np.array(matrix.shape)
    np.savez(Path(folder, _ARRAYS), **arrays)


def read_dataset(folder: str | None) -> Dataset:
    if folder is None:
        raise CDLError("The model's file lacks its ids and vocabulary. Copy it again.")
    names = json.loads(Path(folder, _NAMES).read_text(encoding="ascii"))
    with np.load(Path(folder, _ARRAYS), allow_pickle=False) as arrays:

        def matrix(name: str) -> sp.csr_array:
            parts = tuple(arrays[f"{name}.{part}"] for part in _SPARSE_PARTS)
            result = sp.csr_array(parts, shape=tuple(arrays[f"{name}.shape"]))
            result.check_format()
            return result

        content = Content(
            matrix("bag"),
            names["vocabulary"],
            names["titles"],
            tokens=matrix("tokens") if "tokens.shape" in arrays else None,
            vectors=arrays.get("vectors"),
            named=names["named"],
        )
        ids = Ids(names["user_ids"], "user"), Ids(names["item_ids"], "item")
        pairs = matrix("likes"), content, matrix("dismissed")
        return Dataset(*ids, *pairs, min_rating=names["min_rating"])
