"""What a model has learned apart from its network, as named arrays, and their versions.

In a file, the data lies under `vars`, and the rest under its layer's path.
"""

import io
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.attributes.attributes import Attributes
from cdlkeras.data.attributes.column import Column
from cdlkeras.data.content import TAG_MARK, Content
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import Edit, Facts, LastTimes, Ledger, Repeats, Tallies
from cdlkeras.data.history.pairs import keys_of
from cdlkeras.data.ids import Ids
from cdlkeras.data.origin import Origin
from cdlkeras.data.pictures.picture_model import PictureModel
from cdlkeras.data.text.language_model import TextModel
from cdlkeras.data.text.tokenizer import REWRITES, Vocabulary
from cdlkeras.data.times import in_seconds
from cdlkeras.errors import CDLError
from cdlkeras.features.registry import ARRAYS
from cdlkeras.ranking.scoring import Scoring
from cdlkeras.vectors.calibration import Calibration
from cdlkeras.vectors.factorization import Factorization
from cdlkeras.vectors.item_features import Weights, plain_item_weights
from cdlkeras.vectors.lookalikes import Lookalikes

FORMAT_VERSION = 5
FORMAT_1_ASSETS = ("names.json", "arrays.npz")
Arrays = dict[str, np.ndarray]
_LOOKALIKES = [f"lookalike_{part}" for part in Lookalikes._fields]
_FORMAT_2_WEIGHTS = (
    "factors factors_by_likes factors_curve unliked_code code code_by_likes code_curve likes "
    "likes_curve unliked new trend_1 trend_2 trend_3 trend_4 youth contrast recency knows_newness"
)
_FEATURE = "feature."  # starts the name of each feature's array
_SPARSE_PARTS = ("data", "indices", "indptr")
_OPTIONAL = ("times", "item_times", "added", "removed", "order", "live")


@dataclass(frozen=True)
class Draws:
    """Posterior draws less their mean, `[draws, rows, K]`, and the temperature that they had."""

    users: np.ndarray
    items: np.ndarray
    temperature: np.ndarray

    @classmethod
    def none(cls, factors: int) -> "Draws":
        """Make those of a model without a posterior."""
        empty = np.zeros((0, 0, factors), np.float16)
        return cls(empty, empty, np.array(0, np.float32))


@dataclass(frozen=True)
class Learned:
    """All that answering needs. `ranked` is the calibrated V, if that was saved."""

    data: Dataset
    factors: Factorization
    scoring: Scoring
    draws: Draws
    a: float
    seed: int
    reads: str
    ranked: np.ndarray | None = None


def require_known_version(version: object, name: str = "This model") -> None:
    """Refuse a format that is newer than ours."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise CDLError(
            f"{name} has format version {version}, and this cdlkeras reads up to "
            f"{FORMAT_VERSION}. Upgrade cdlkeras."
        )


def current_config(config: dict[str, Any]) -> dict[str, Any]:
    """Copy a model's config, with what its version left unsaid."""
    require_known_version(config["format_version"])
    unsaid = {"weighting": "max" if config["preset"] == "paper" else "tfidf", "calibrate": False}
    return unsaid | config | {"format_version": FORMAT_VERSION}


def dataset_arrays(data: Dataset, reads: str) -> Arrays:
    """Lay out the data as JSON and plain numbers, which hold any id and need no pickle."""
    content = data.content
    attributes = content.with_known_columns().attributes
    ledger = data.ledger
    names = {
        "user_ids": list(data.user_ids),
        "item_ids": list(data.item_ids),
        "vocabulary": list(content.vocabulary),
        "rules": content.vocabulary.rules,
        "titles": list(content.titles),
        "labels": content.labels,
        "named": content.named,
        "text_model": content.text_model and content.text_model.saved(),
        "columns": list(content.columns),
        "min_rating": data.min_rating,
        "sampled": data.sampled,
        "journal": data.journal,
        "texts": content.texts,
        "categories": content.categories,
        "layouts": content.layouts,
        "edits": ledger.edits,
        "erased": list(ledger.erased.items()),
        "accounts": list(ledger.accounts.items()),
        "absorbed": ledger.absorbed,
        "origin": asdict(data.origin),
        "uncounted": content.vocabulary.uncounted,
        "attributes": {name: asdict(column) for name, column in attributes.columns.items()},
        "cells": attributes.cells,
        "features": list(content.features),
        "picture_model": content.picture_model and asdict(content.picture_model),
    }
    arrays = {name: getattr(data, name) for name in _OPTIONAL}
    arrays["names"] = np.frombuffer(json.dumps(names).encode(), np.uint8)
    arrays["vectors"] = content.vectors
    arrays |= {_FEATURE + name: values for name, values in content.features.items()}
    tables: dict[str, Any] = {
        "facts": ledger.facts,
        "last_times": ledger.last_times,
        "repeats": ledger.repeats,
        "tallies": ledger.tallies,
    }
    for name, table in tables.items():
        arrays |= {f"{name}.{part}": values for part, values in table._asdict().items()}
    matrices = {"likes": data.likes, "dismissed": data.dismissed, "bag": content.bag}
    if "tokens" in reads.split("+"):
        matrices["tokens"] = content.tokens
    for name, matrix in matrices.items():
        arrays |= {f"{name}.{part}": getattr(matrix, part) for part in _SPARSE_PARTS}
        arrays[f"{name}.shape"] = np.array(matrix.shape)
    return {name: array for name, array in arrays.items() if array is not None}


def dataset_from(arrays: Mapping[str, Any]) -> Dataset:
    """Rebuild the data from the arrays of any format."""
    names = json.loads(bytes(arrays["names"]))
    data = Dataset(
        Ids(names["user_ids"], "user"),
        Ids(names["item_ids"], "item"),
        _matrix_from(arrays, "likes"),
        _content_from(arrays, names),
        _matrix_from(arrays, "dismissed"),
        min_rating=names["min_rating"],
        journal=tuple(names["journal"]) if names.get("journal") else None,
        sampled=names.get("sampled", False),
        **{name: arrays[name] for name in _OPTIONAL if name in arrays},
    )
    if "origin" not in names:  # formats 1 and 2
        return _with_dated_dismissals(data)
    return replace(data, ledger=_ledger_from(arrays, names), origin=Origin(**names["origin"]))


def _matrix_from(arrays: Mapping[str, Any], name: str) -> sp.csr_array:
    parts = tuple(arrays[f"{name}.{part}"] for part in _SPARSE_PARTS)
    matrix = sp.csr_array(parts, shape=tuple(arrays[f"{name}.shape"]))
    matrix.check_format()
    return matrix


def _content_from(arrays: Mapping[str, Any], names: dict[str, Any]) -> Content:
    rules = names.get("rules", 1)
    if rules not in REWRITES:
        raise CDLError(
            "The model splits words by rules that are newer than ours. Upgrade cdlkeras."
        )
    vocabulary = Vocabulary(names["vocabulary"], rules, names.get("uncounted", 0))
    bag = _matrix_from(arrays, "bag")
    labels = names["labels"] if "labels" in names else _tags_in(bag, vocabulary)
    categories = names.get("categories")
    columns = {name: Column(**fields) for name, fields in names.get("attributes", {}).items()}
    picture_model = names.get("picture_model")
    return Content(
        bag,
        vocabulary,
        names["titles"],
        tokens=_matrix_from(arrays, "tokens") if "tokens.shape" in arrays else None,
        vectors=arrays.get("vectors"),
        named=names["named"],
        text_model=TextModel(*names["text_model"]) if names.get("text_model") else None,
        columns=names.get("columns", ()),
        labels=list(map(tuple, labels)) if labels else None,
        texts=names.get("texts"),
        categories=list(map(tuple, categories)) if categories else None,
        layouts=[tuple(map(tuple, one)) for one in names.get("layouts") or ()] or None,
        attributes=Attributes(names.get("cells", {}), columns),
        features={name: arrays[_FEATURE + name] for name in names.get("features", ())},
        picture_model=PictureModel(**picture_model) if picture_model else None,
    )


def _ledger_from(arrays: Mapping[str, Any], names: dict[str, Any]) -> Ledger:
    def columns(table: str, parts: tuple[str, ...]) -> dict[str, Any]:
        """Collect those of a table's columns that the file's format has."""
        return {part: arrays[f"{table}.{part}"] for part in parts if f"{table}.{part}" in arrays}

    edits = {
        item: {field: Edit(*edit) for field, edit in item_edits.items()}
        for item, item_edits in names["edits"].items()
    }
    return Ledger(
        facts=Facts.of(**columns("facts", Facts._fields)),
        last_times=LastTimes(**columns("last_times", LastTimes._fields)),
        repeats=Repeats(**columns("repeats", Repeats._fields)),
        tallies=Tallies(**columns("tallies", Tallies._fields)),
        edits=edits,
        erased=dict(names["erased"]),
        accounts=dict(names.get("accounts", ())),
        absorbed=tuple(names["absorbed"]) if names["absorbed"] else None,
    )


def _with_dated_dismissals(data: Dataset) -> Dataset:
    """Date the dislikes of formats 1 and 2, which kept no time for them, at the latest like."""
    if data.times is None:
        return data
    times = in_seconds(data.times)
    latest = np.fmax.reduce(times, initial=-np.inf)
    keys = keys_of(data.dismissed)
    last_times = LastTimes().plus(keys, np.full(len(keys), latest))
    return replace(data, times=times, ledger=Ledger(last_times=last_times))


def dataset_from_format_1(names: bytes, arrays: bytes) -> Dataset:
    """Rebuild the data of format 1, which kept the same arrays in two assets."""
    with np.load(io.BytesIO(arrays), allow_pickle=False) as stored:
        return dataset_from({**stored, "names": names})


def _tags_in(bag: sp.csr_array, vocabulary: Vocabulary) -> list[list[str]] | None:
    """Recover the tags of format 1, which had them only as entries of the vocabulary."""
    columns = [column for column, name in enumerate(vocabulary) if name.startswith(TAG_MARK)]
    if not columns:
        return None
    tags = [vocabulary[column].removeprefix(TAG_MARK) for column in columns]
    return [[tags[place] for place in places] for places in bag[:, columns].tolil().rows]


def factor_arrays(factors: Factorization) -> Arrays:
    """Lay out U, V, and what they were solved with."""
    same = ["users", "items", "codes", "precision", "log_counts"]
    if factors.user_codes is not None:
        same.append("user_codes")
    return {name: getattr(factors, name) for name in same} | {
        "popularity": np.array(factors.lift, np.float32),
        "chosen": np.array([factors.b, factors.lambda_u, factors.lambda_v], np.float32),
        "progress": np.array([factors.epochs, factors.solved_items], np.int64),
    }


def factors_from(arrays: Arrays) -> Factorization:
    """Rebuild U and V from the arrays of any format."""
    lift = float(arrays["popularity"])
    codes = arrays.get("codes")
    if codes is None:  # format 1
        codes = arrays["items"].copy()
        codes[:, -1] -= lift * arrays["log_counts"]
    b, lambda_u, lambda_v = arrays["chosen"].tolist()
    epochs, solved_items = arrays["progress"].tolist()
    return Factorization(
        users=arrays["users"],
        items=arrays["items"],
        codes=codes,
        precision=arrays["precision"],
        log_counts=arrays["log_counts"],
        lift=lift,
        b=b,
        lambda_u=lambda_u,
        lambda_v=lambda_v,
        epochs=epochs,
        solved_items=solved_items,
        user_codes=arrays.get("user_codes"),
    )


def scoring_arrays(scoring: Scoring) -> Arrays:
    """Lay out the score. Every array is there, and is empty if the model has no use for it."""
    weights = scoring.calibration.weights if scoring.calibration else {}
    arrays = {
        "clock": scoring.clock,
        "recent_likes": scoring.popularity,
        "standing": scoring.item_weights,
        "blend": np.array(list(weights.values()), np.float32),
        # As int32, since workers cannot send each other bytes.
        "blend_names": np.array(list(" ".join(weights).encode()), np.int32),
    }
    arrays |= _calibration_arrays(scoring.calibration)
    lookalikes = scoring.calibration.lookalikes if scoring.calibration else Lookalikes.none()
    arrays |= zip(_LOOKALIKES, lookalikes, strict=True)
    for name, dtype in ARRAYS.items():
        arrays[name] = scoring.saved.get(name, np.zeros(0, dtype))
    return arrays


def _calibration_arrays(calibration: Calibration | None) -> Arrays:
    if calibration is None:
        none = np.zeros(0, np.float32)
        return {"covariance": none.reshape(0, 0), "spare": none, "scales": none, "newcomer": none}
    scales = [
        calibration.spread,
        calibration.weights["contrast"],
        calibration.weights.get("recency", 0),
        calibration.mean,
        calibration.level,
    ]
    return {
        "covariance": calibration.covariance,
        "spare": calibration.bias_direction,
        "scales": np.array(scales, np.float32),
        "newcomer": calibration.newcomer,
    }


def as_saved(scoring: Scoring) -> Scoring:
    """Round a score as a file does, so that a model answers alike before and after saving."""
    return scoring_from(scoring_arrays(scoring))


def weights_from(arrays: Arrays) -> Weights:
    """Read the score's weights. One that the file lacks is 0."""
    values = arrays.get("blend", np.zeros(0))
    if not len(values):
        return {}
    names = "".join(map(chr, arrays.get("blend_names", ()))) or _FORMAT_2_WEIGHTS
    return dict(zip(names.split(), values.tolist(), strict=True))


def scoring_from(arrays: Arrays) -> Scoring:
    """Rebuild the score from the arrays of any format."""
    if "standing" not in arrays:  # format 1
        _, solved_items = arrays["progress"]
        is_added = np.arange(len(arrays["items"])) >= solved_items
        return Scoring(np.zeros(0), plain_item_weights(is_added), None)
    calibration = None
    weights = weights_from(arrays)
    if weights:
        spread, _, _, mean, level = arrays["scales"].tolist()
        calibration = Calibration(
            weights, arrays["covariance"], spread, arrays["spare"], arrays["newcomer"], mean, level
        )
        if _LOOKALIKES[0] in arrays:  # since format 4
            lookalikes = Lookalikes(*(arrays[name] for name in _LOOKALIKES))
            calibration = replace(calibration, lookalikes=lookalikes)
    return Scoring(
        np.sort(in_seconds(arrays["clock"])),
        arrays["standing"],
        calibration,
        {name: arrays[name] for name in ARRAYS if name in arrays},
        arrays.get("recent_likes", np.zeros(0)),
    )
