"""What a model has learned apart from its network, as named arrays, and their versions.

In a file, `data` lies under `vars`, and the other two under their layers' paths.
"""

import io
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.content import TAG_MARK, Content
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.ids import Ids
from cdlkeras.data.text.language_model import TextModel
from cdlkeras.data.text.tokenizer import REWRITES, Vocabulary
from cdlkeras.errors import CDLError

FORMAT_VERSION = 2
FORMAT_1_ASSETS = ("names.json", "arrays.npz")
Arrays = dict[str, np.ndarray]
_SPARSE_PARTS = ("data", "indices", "indptr")
_OPTIONAL = ("times", "item_times", "added", "removed")


@dataclass(frozen=True)
class Learned:
    """All that answering needs. `latent` and `posterior` are the weights of those layers."""

    data: Dataset
    latent: Arrays
    posterior: Arrays
    a: float
    seed: int
    reads: str


def require_known_version(version: object, name: str = "This model") -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise CDLError(
            f"{name} has format version {version}, and this cdlkeras reads up to "
            f"{FORMAT_VERSION}. Upgrade cdlkeras."
        )


def current_config(config: dict[str, Any]) -> dict[str, Any]:
    """A copy of a model's config, with what its version left unsaid."""
    require_known_version(config["format_version"])
    unsaid = {"weighting": "max" if config["preset"] == "paper" else "tfidf", "calibrate": False}
    return unsaid | config | {"format_version": FORMAT_VERSION}


def dataset_arrays(data: Dataset, reads: str) -> Arrays:
    """As JSON and plain numbers, which hold any id in any locale and need no pickle."""
    content = data.content
    names = {
        "user_ids": list(data.user_ids),
        "item_ids": list(data.item_ids),
        "vocabulary": list(content.vocabulary),
        "rules": content.vocabulary.rules,
        "titles": list(content.titles),
        "labels": content.labels,
        "named": content.named,
        "text_model": content.text_model and [content.text_model.name, content.text_model.probe],
        "columns": list(content.columns),
        "min_rating": data.min_rating,
        "sampled": data.sampled,
        "journal": data.journal,
    }
    arrays = {name: getattr(data, name) for name in _OPTIONAL}
    arrays |= {"names": np.frombuffer(json.dumps(names).encode(), np.uint8)}
    arrays |= {"vectors": content.vectors}
    matrices = {"likes": data.likes, "dismissed": data.dismissed, "bag": content.bag}
    if reads == "tokens":
        matrices["tokens"] = content.tokens
    for name, matrix in matrices.items():
        arrays |= {f"{name}.{part}": getattr(matrix, part) for part in _SPARSE_PARTS}
        arrays[f"{name}.shape"] = np.array(matrix.shape)
    return {name: array for name, array in arrays.items() if array is not None}


def dataset_from(arrays: Mapping[str, Any]) -> Dataset:
    def matrix(name: str) -> sp.csr_array:
        parts = tuple(arrays[f"{name}.{part}"] for part in _SPARSE_PARTS)
        result = sp.csr_array(parts, shape=tuple(arrays[f"{name}.shape"]))
        result.check_format()
        return result

    names, bag = json.loads(bytes(arrays["names"])), matrix("bag")
    if (rules := names.get("rules", 1)) not in REWRITES:
        raise CDLError(
            "The model splits words by rules that are newer than ours. Upgrade cdlkeras."
        )
    vocabulary = Vocabulary(names["vocabulary"], rules)
    labels = names["labels"] if "labels" in names else _tags_in(bag, vocabulary)
    content = Content(
        bag,
        vocabulary,
        names["titles"],
        tokens=matrix("tokens") if "tokens.shape" in arrays else None,
        vectors=arrays.get("vectors"),
        named=names["named"],
        text_model=TextModel(*names["text_model"]) if names.get("text_model") else None,
        columns=names.get("columns", ()),
        labels=list(map(tuple, labels)) if labels else None,
    )
    return Dataset(
        Ids(names["user_ids"], "user"),
        Ids(names["item_ids"], "item"),
        matrix("likes"),
        content,
        matrix("dismissed"),
        min_rating=names["min_rating"],
        journal=tuple(names["journal"]) if names.get("journal") else None,
        sampled=names.get("sampled", False),
        **{name: arrays[name] for name in _OPTIONAL if name in arrays},
    )


def dataset_from_format_1(names: bytes, arrays: bytes) -> Dataset:
    """Format 1 kept the same arrays in two assets, which a file of weights alone lacked."""
    with np.load(io.BytesIO(arrays), allow_pickle=False) as stored:
        return dataset_from({**stored, "names": names})


def _tags_in(bag: sp.csr_array, vocabulary: Vocabulary) -> list[list[str]] | None:
    """Format 1 had tags only as entries of the vocabulary."""
    columns = [column for column, name in enumerate(vocabulary) if name.startswith(TAG_MARK)]
    if not columns:
        return None
    return [[vocabulary[columns[n]][1:] for n in own] for own in bag[:, columns].tolil().rows]


def completed(latent: Arrays) -> Arrays:
    """The weights that format 1 lacked, with values that leave its answers as they were."""
    if "codes" in latent:
        return latent
    items, solved = latent["items"], latent["progress"][1]
    codes = items.copy()
    codes[:, -1] -= latent["popularity"] * latent["log_counts"]
    standing = plain_standing(np.arange(len(items)) >= solved)
    nothing = dict.fromkeys(("clock", "blend", "spare"), np.zeros(0, np.float32))
    return latent | nothing | {"codes": codes, "standing": standing}


def plain_standing(new: np.ndarray) -> np.ndarray:
    """The standings with which a score is u·v. `new` has a flag an item."""
    standing = np.zeros((len(new), 4), np.float32)
    standing[:, 0], standing[:, 3] = 1, new
    return standing
