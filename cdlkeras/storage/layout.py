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

from cdlkeras.data.content import TAG_MARK, Content
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import Edit, Facts, LastTimes, Ledger
from cdlkeras.data.history.pairs import keys_of
from cdlkeras.data.ids import Ids
from cdlkeras.data.origin import Origin
from cdlkeras.data.text.language_model import TextModel
from cdlkeras.data.text.tokenizer import REWRITES, Vocabulary
from cdlkeras.data.times import in_seconds
from cdlkeras.errors import CDLError
from cdlkeras.scoring.calibration import Calibration, Scoring
from cdlkeras.scoring.factorization import Factorization
from cdlkeras.scoring.term import Weights, plain_item_weights
from cdlkeras.scoring.terms import NO_WEIGHTS, SAVED

FORMAT_VERSION = 3
FORMAT_1_ASSETS = ("names.json", "arrays.npz")
Arrays = dict[str, np.ndarray]
_FORMAT_2_WEIGHTS = (
    "factors factors_by_likes factors_curve unliked_code code code_by_likes code_curve likes "
    "likes_curve unliked new trend_1 trend_2 trend_3 trend_4 youth contrast recency knows_newness"
)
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
    content, ledger = data.content, data.ledger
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
        "edits": ledger.edits,
        "erased": list(ledger.erased.items()),
        "absorbed": ledger.absorbed,
        "origin": asdict(data.origin),
    }
    arrays = {name: getattr(data, name) for name in _OPTIONAL}
    arrays |= {"names": np.frombuffer(json.dumps(names).encode(), np.uint8)}
    arrays |= {"vectors": content.vectors}
    for name, table in (("facts", ledger.facts), ("last_times", ledger.last_times)):
        arrays |= {f"{name}.{part}": values for part, values in table._asdict().items()}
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
        texts=names.get("texts"),
        categories=list(map(tuple, own)) if (own := names.get("categories")) else None,
    )
    data = Dataset(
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
    if "origin" not in names:
        return _with_dated_dismissals(data)
    facts, last_times = (
        kind._make(arrays[f"{name}.{part}"] for part in kind._fields)
        for name, kind in (("facts", Facts), ("last_times", LastTimes))
    )
    edits = {id: {n: Edit(*x) for n, x in own.items()} for id, own in names["edits"].items()}
    absorbed = names["absorbed"] and tuple(names["absorbed"])
    ledger = Ledger(facts, last_times, edits, dict(names["erased"]), absorbed)  # type: ignore[arg-type]
    return replace(data, ledger=ledger, origin=Origin(**names["origin"]))


def _with_dated_dismissals(data: Dataset) -> Dataset:
    """Formats 1 and 2 kept no time for a dislike. It stood when their latest like came."""
    if data.times is None:
        return data
    times, keys = in_seconds(data.times), keys_of(data.dismissed)
    last_times = LastTimes().plus(keys, np.full(len(keys), np.fmax.reduce(times, initial=-np.inf)))
    return replace(data, times=times, ledger=Ledger(last_times=last_times))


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


def factor_arrays(factors: Factorization) -> Arrays:
    same = ("users", "items", "codes", "precision", "log_counts")
    return {name: getattr(factors, name) for name in same} | {
        "popularity": np.array(factors.lift, np.float32),
        "chosen": np.array([factors.b, factors.lambda_u, factors.lambda_v], np.float32),
        "progress": np.array([factors.epochs, factors.solved_items], np.int64),
    }


def factors_from(arrays: Arrays) -> Factorization:
    items, lift, log_counts = arrays["items"], float(arrays["popularity"]), arrays["log_counts"]
    if (codes := arrays.get("codes")) is None:  # format 1
        codes = items.copy()
        codes[:, -1] -= lift * log_counts
    b, lambda_u, lambda_v = arrays["chosen"].tolist()
    epochs, solved = arrays["progress"].tolist()
    vectors = arrays["users"], items, codes, arrays["precision"], log_counts
    return Factorization(*vectors, lift, b, lambda_u, lambda_v, epochs, solved)


def scoring_arrays(scoring: Scoring) -> Arrays:
    own = scoring.calibration
    weights, none = own.weights if own else {}, np.zeros(0, np.float32)
    scales = (
        [own.spread, weights["contrast"], weights["recency"], own.mean, own.level] if own else []
    )
    return {
        "clock": scoring.clock,
        "recent_likes": scoring.popularity,
        "standing": scoring.item_weights,
        "blend": np.array(list(weights.values()), np.float32),
        "blend_names": np.array(
            list(" ".join(weights).encode()), np.int32
        ),  # workers share no bytes
        "covariance": own.covariance if own else none.reshape(0, 0),
        "spare": own.bias_direction if own else none,
        "scales": np.array(scales, np.float32),
        "newcomer": own.newcomer if own else none,
    } | {name: scoring.saved.get(name, np.zeros(0, kind)) for name, kind in SAVED.items()}


def as_saved(scoring: Scoring) -> Scoring:
    """Round a score as a file does, so that a model answers alike before and after saving."""
    return scoring_from(scoring_arrays(scoring))


def weights_from(arrays: Arrays) -> Weights:
    """A term that is newer than the file has the weight 0."""
    if not len(values := arrays.get("blend", np.zeros(0))):
        return {}
    names = "".join(map(chr, arrays.get("blend_names", ()))) or _FORMAT_2_WEIGHTS
    return NO_WEIGHTS | dict(zip(names.split(), values.tolist(), strict=True))


def scoring_from(arrays: Arrays) -> Scoring:
    if "standing" not in arrays:  # format 1
        added = np.arange(len(arrays["items"])) >= arrays["progress"][1]
        return Scoring(np.zeros(0), plain_item_weights(added), None)
    calibration = None
    if weights := weights_from(arrays):
        spread, _, _, mean, level = arrays["scales"].tolist()
        parts = arrays["covariance"], spread, arrays["spare"], arrays["newcomer"]
        calibration = Calibration(weights, *parts, mean, level)
    return Scoring(
        np.sort(in_seconds(arrays["clock"])),
        arrays["standing"],
        calibration,
        {n: arrays[n] for n in SAVED if n in arrays},
        arrays.get("recent_likes", np.zeros(0)),
    )
