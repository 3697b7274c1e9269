"""How to read a data set: the keyword arguments of `Dataset.from_files`."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from typing import Any

from cdlkeras.data.bags import DEFAULT_VOCABULARY_SIZE, MAX_VOCABULARY
from cdlkeras.errors import CDLError, require_count

NONE = "none"  # in place of a column's name: there is no such column


@dataclass(frozen=True)
class ReadOptions:
    """docs/data.md explains each."""

    user_column: str | None = None
    item_column: str | None = None
    rating_column: str | None = None
    count_column: str | None = None
    time_column: str | None = None
    id_column: str | None = None
    date_column: str | None = None
    text_columns: Sequence[str] | None = None
    tag_columns: Sequence[str] = ()
    min_rating: float | None = None
    count_repeats: bool = False
    time_format: str | None = None
    encoding: str | None = None
    vocabulary_size: int = DEFAULT_VOCABULARY_SIZE
    stop_words: Collection[str] | None = None
    tags: Any = None
    tag_names: Any = None
    vectors: Any = None
    known_items: Collection[str] = ()

    @classmethod
    def of(cls, given: dict[str, Any]) -> "ReadOptions":
        known = [option.name for option in fields(cls)]
        if unknown := sorted(given.keys() - set(known)):
            raise CDLError(f"Unknown option {unknown[0]!r}. The options are {', '.join(known)}.")
        values = {name: value for name, value in given.items() if value is not None}
        for name, value in values.items():
            if name.endswith("_column"):
                values[name] = str(value)
            elif name.endswith("_columns") or name == "stop_words":
                values[name] = [value] if isinstance(value, str) else list(map(str, value))
        options = cls(**values)
        require_count("vocabulary_size", options.vocabulary_size, maximum=MAX_VOCABULARY)
        if options.min_rating is not None and not math.isfinite(options.min_rating):
            raise CDLError(f"min_rating must be a finite number; got {options.min_rating}.")
        return options

    def column_names(self) -> list[str]:
        single = [getattr(self, f.name) for f in fields(self) if f.name.endswith("_column")]
        given = [*single, *(self.text_columns or ()), *self.tag_columns]
        return [name for name in given if name not in (None, NONE)]
