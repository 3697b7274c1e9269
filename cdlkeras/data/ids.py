"""The user's own ids, and the row that each one stands for."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cdlkeras.errors import CDLError, UnknownId, examples

Id = str | int


def id_text(value: Any) -> str:
    """Spell an id as text. The numbers 12 and 12.0 both mean "12", and a missing value ""."""
    if isinstance(value, bytes):
        return value.decode()
    if hasattr(value, "as_py"):  # one of Arrow's
        return id_text(value.as_py())
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if not is_single(value) and not isinstance(value, tuple):
        raise CDLError(
            f"An id is text or a number, not a {type(value).__name__}. Give a flat list."
        )
    return "" if is_missing(value) else str(value)


def is_missing(value: object) -> bool:
    """Tell whether a value is None, NaN, or one of pandas's own blanks."""
    if isinstance(value, float | np.floating):
        return bool(np.isnan(value))
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def is_single(value: object) -> bool:
    """Tell one id from a collection of them."""
    many = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    return not many or getattr(value, "ndim", 1) == 0


def id_list(values: Id | Iterable[Id]) -> list[str]:
    """Spell one id, or a collection of them, as a list of texts."""
    many: Any = [values] if is_single(values) else values
    shape = list(getattr(many, "shape", ()))
    if len(shape) == 2:
        # Iterating over a frame would give the names of its columns.
        if shape[1] != 1:
            raise CDLError(f"Ids come in one column, and these have {shape[1]}. Choose one.")
        many = np.asarray(many)[:, 0]
    return [value if type(value) is str else id_text(value) for value in many]


def required_ids(values: Id | Iterable[Id], kind: str) -> list[str]:
    """Do the same for ids that will be kept. A missing one would make all guests one user."""
    ids = id_list(values)
    if not all(ids):
        raise CDLError(f"A {kind} id is missing: None, NaN or empty. Leave that one out.")
    return ids


class Ids(Sequence[str]):
    """An ordered set of ids. `kind` ("user", "item") names them in errors."""

    def __init__(self, values: Iterable[Id], kind: str) -> None:
        self._values = list(values) if type(values) is Ids else id_list(values)
        self.kind = kind
        if type(values) is not Ids and len(set(self._values)) < len(self._values):
            repeated = (value for value, n in Counter(self._values).items() if n > 1)
            raise CDLError(f"Each {kind} id must be unique; repeated: {examples(repeated)}.")

    @cached_property
    def _rows(self) -> dict[str, int]:
        return dict(zip(self._values, range(len(self._values)), strict=True))

    def find(self, values: Id | Iterable[Id]) -> np.ndarray:
        """Look up the row of each id, or -1 where it is unknown."""
        if values is self and type(self) is Ids:
            return np.arange(len(self), dtype=np.int32)
        return np.array([self._rows.get(value, -1) for value in id_list(values)], np.int32)

    def rows(self, values: Id | Iterable[Id], advice: str = "") -> np.ndarray:
        """Look up the row of each id. An unknown id is an error, which ends with the `advice`."""
        wanted = id_list(values)
        rows = self.find(wanted)
        if (rows < 0).any():
            unknown = examples(wanted[i] for i in np.flatnonzero(rows < 0))
            raise UnknownId(
                f"Unknown {self.kind} id: {unknown}. Known ids look like {examples(self)}. "
                f"{advice}".rstrip()
            )
        return rows

    def take(self, rows: Iterable[int]) -> list[str]:
        """Return the ids in these rows."""
        return [self._values[row] for row in rows]

    def mask(self, values: Id | Iterable[Id]) -> np.ndarray:
        """Mark the rows of these ids."""
        chosen = np.zeros(len(self), bool)
        chosen[self.rows(values)] = True
        return chosen

    def extended(self, values: Iterable[str]) -> "Ids":
        """Return these ids, followed by those of `values` that are new."""
        new = [value for value in dict.fromkeys(values) if value not in self._rows]
        return Ids(self._values + new, self.kind) if new else self

    def __getitem__(self, index: Any) -> Any:
        return self._values[index]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __contains__(self, value: object) -> bool:
        return id_text(value) in self._rows

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ids | list | tuple) and self._values == list(other)

    __hash__ = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        return f"<{len(self):,} {self.kind} ids: {examples(self)}>"


class ChangingIds(Ids):
    """Ids that come and go. One that went keeps its row, and is unknown."""

    def put(self, value: str, row: int) -> None:
        """Bring back an old row, or add the next one."""
        self._rows[value] = row
        self._values[row : row + 1] = [value]

    def known(self) -> int:
        """Count the ids that have not gone."""
        return len(self._rows)

    def discard(self, value: str) -> None:
        """Forget an id, and leave its row blank."""
        self._values[self._rows.pop(value)] = ""

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)
