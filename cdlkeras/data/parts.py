"""The forms in which an encoder gets content, and the parts of them that are added up linearly."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.content import Content
from cdlkeras.data.corpus import tfidf

SPARSE_FORMS = ("bag", "columns")

MOST_LOG_GAIN = 2.0  # so that an outlier's appeal cannot put it first in every list

_WIDEST_FEATURE = 4096  # a wider one is raw, like a recording, and needs a network of its own

Matrix: TypeAlias = sp.csr_array | np.ndarray


def values_of(content: Content, form: str) -> Any:
    """Return the items' content in one form, which may be a feature's name. None if it lacks it."""
    if form in ("bag", "tokens", "vectors"):
        return getattr(content, form)
    if form == "columns":
        return content.column_matrix if content.attributes.width else None
    if form == "text":
        return content.filled("texts") if content.named else None
    return content.pictures if form == "picture" else content.features.get(form)


class Part(NamedTuple):
    """A range of one form's columns. A dense part is present or missing as a whole."""

    name: str
    form: str
    start: int
    stop: int

    @property
    def width(self) -> int:
        return self.stop - self.start

    @property
    def is_sparse(self) -> bool:
        return self.form in SPARSE_FORMS


def parts_of(content: Content, with_words: bool = True) -> list[Part]:
    """List all that is known of the items, as far as a linear map can read it."""
    all_vectors = 0 if content.vectors is None else content.vectors.shape[1]
    parts = [
        Part("words", "bag", 0, content.bag.shape[1] if with_words else 0),
        Part("columns", "columns", 0, content.attributes.width),
        Part("vectors", "vectors", 0, content.given_width),
        Part("text model", "vectors", content.given_width, all_vectors),
    ]
    for name, values in content.features.items():
        width = math.prod(values.shape[1:])
        if values.dtype.kind == "f" and width <= _WIDEST_FEATURE:
            parts.append(Part(name, name, 0, width))
    return [part for part in parts if part.width]


def block_widths(content: Content, parts: Sequence[Part]) -> dict[str, int]:
    """Name the blocks of some parts laid side by side: one for each column of the item table."""
    widths: dict[str, int] = {}
    for part in parts:
        blocks = {part.name: part.width}
        if part.form == "columns":
            blocks = {name: column.width for name, column in content.attributes.encoded.items()}
        for name, width in blocks.items():
            widths[f"{name} ({part.name})" if name in widths else name] = width
    return widths


def raw_matrix(content: Content, part: Part, idf: np.ndarray | None, rows: Any = None) -> Matrix:
    """Return one part of some items, or of all, `[items, part.width]`. Words become tf-idf."""
    values = values_of(content, part.form)
    if rows is not None:
        values = values[rows]
    if part.form == "bag":
        assert idf is not None
        return tfidf(values, idf)
    if part.is_sparse:
        return values
    return values.reshape(len(values), math.prod(values.shape[1:]))[:, part.start : part.stop]


def centred(values: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Subtract the catalogue's mean from a dense part. What is missing is taken to be that mean."""
    is_known = values.any(axis=1, keepdims=True) & ~np.isnan(values)
    return np.where(is_known, values - centre, np.float32(0))


def with_appeal(outputs: np.ndarray, appeal: float | np.ndarray) -> np.ndarray:
    """Scale the vectors that a linear map gives, `[items, K + 1]`, by its last output."""
    log_gain = np.clip(appeal * outputs[:, -1:], -MOST_LOG_GAIN, MOST_LOG_GAIN)
    return outputs[:, :-1] * np.exp(log_gain)


def has_values(matrix: Matrix) -> np.ndarray:
    """Tell which items have anything in a part."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix.any(axis=1))
    return np.diff(matrix.indptr) > 0
