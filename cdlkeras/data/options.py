"""How to read a data set: the keyword arguments of `Dataset.from_files`."""

import json
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from cdlkeras.data.bags import DEFAULT_VOCABULARY_SIZE, MAX_VOCABULARY
from cdlkeras.errors import CDLError, require_choice, require_count

NONE = "none"  # in place of a column's name: there is no such column
# The options that a model remembers: those for any later file, and those that one may not fit.
_LASTING = (
    "count_repeats",
    "encoding",
    "vocabulary_size",
    "stop_words",
    "unrated",
    "id_offset",
    "delimiter",
    "skip_bad_rows",
    "ordered",
    "not_users",
)
_WHERE_THEY_FIT = (
    "time_format",
    "rating_column",
    "count_column",
    "time_column",
    "event_column",
    "order_column",
    "status_column",
    "date_column",
    "number_columns",
    "category_columns",
    "picture_column",
)


@dataclass(frozen=True)
class ReadOptions:
    """The options, checked. docs/reference/reading.md explains each."""

    user_column: str | None = None
    item_column: str | None = None
    rating_column: str | None = None
    count_column: str | None = None
    time_column: str | None = None
    id_column: str | None = None
    date_column: str | None = None
    text_columns: Sequence[str] | None = None
    tag_columns: Sequence[str] = ()
    number_columns: Sequence[str] | None = None
    category_columns: Sequence[str] | None = None
    picture_column: str | None = None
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
    known_columns: Sequence[str] = ()
    event_column: str | None = None
    order_column: str | None = None
    events: Mapping[str, float] = field(default_factory=dict)
    unrated: str = "seen"
    id_offset: int | None = None
    delimiter: str | None = None
    skip_bad_rows: bool = False
    ordered: bool = False
    status_column: str | None = None
    remembered: Mapping[str, Any] = field(default_factory=dict)
    not_users: Sequence[str] = ()

    @classmethod
    def of(cls, given: dict[str, Any]) -> "ReadOptions":
        """Check a caller's keywords. None stands for the default."""
        known = [option.name for option in fields(cls)]
        unknown = sorted(given.keys() - set(known))
        if unknown:
            raise CDLError(f"Unknown option {unknown[0]!r}. The options are {', '.join(known)}.")
        values = {name: _tidied(name, value) for name, value in given.items() if value is not None}
        options = cls(**values)
        require_choice("unrated", options.unrated, ("like", "seen"))
        require_count("id_offset", options.id_offset or 0, minimum=-(2**31))
        if options.delimiter is not None and not re.fullmatch(r'[^"\r\n]+', options.delimiter):
            raise CDLError(f"The delimiter cannot be {options.delimiter!r}. Give one such as ';'.")
        require_count("vocabulary_size", options.vocabulary_size, maximum=MAX_VOCABULARY)
        if options.min_rating is not None and not math.isfinite(options.min_rating):
            raise CDLError(f"min_rating must be a finite number; got {options.min_rating}.")
        return options

    def for_table(self, columns: Collection[str], names: Collection[str]) -> "ReadOptions":
        """Fill in the options in `names` from the remembered columns that this table has."""
        recalled: dict[str, Any] = {}
        for name in names:
            remembered = self.remembered.get(name)
            if getattr(self, name) or not remembered:
                continue
            if not isinstance(remembered, str):
                recalled[name] = [column for column in remembered if column in columns]
            elif remembered in (*columns, NONE):
                recalled[name] = remembered
        return replace(self, **recalled)

    def to_remember(self) -> dict[str, Any]:
        """Return what was given and would hold for a later file, as values that JSON can hold."""
        defaults = ReadOptions()
        given = {
            name: getattr(self, name)
            for name in (*_LASTING, *_WHERE_THEY_FIT)
            if getattr(self, name) != getattr(defaults, name)
        }
        if self.events or self.remembered.get("events"):
            given["events"] = {**self.remembered.get("events", {}), **self.events}
        return dict(json.loads(json.dumps(given, default=lambda number: number.item())))

    def column_names(self) -> list[str]:
        """List every column that an option names."""
        options = [option.name for option in fields(self) if option.name.endswith("_column")]
        given = [getattr(self, option) for option in options]
        for names in (self.text_columns, self.number_columns, self.category_columns):
            given += names or ()
        given += self.tag_columns
        return [name for name in given if name not in (None, NONE)]


def later_options(
    reading: Mapping[str, Any], min_rating: float | None, known_items: Collection[str]
) -> dict[str, Any]:
    """Return the options with which to read a later file as a model's own were read."""
    lasting = {name: reading[name] for name in _LASTING if name in reading}
    return lasting | {"remembered": reading, "min_rating": min_rating, "known_items": known_items}


def _tidied(name: str, value: Any) -> Any:
    """Bring an option's value to the one form in which it is used."""
    if name.endswith("_column"):
        return str(value)
    if name.endswith("_columns") or name in ("stop_words", "not_users"):
        return [value] if isinstance(value, str) else list(map(str, value))
    if name == "events":
        return _event_weights(value)
    if name == "delimiter" and value in ("\\t", "tab"):
        return "\t"
    return value


def _event_weights(events: Any) -> dict[str, float]:
    """Read the weights from a mapping, or from texts such as "purchase=5"."""
    if isinstance(events, Mapping):
        pairs = list(events.items())
    else:
        texts = events.split() if isinstance(events, str) else map(str, events)
        pairs = [(name, weight) for name, _, weight in (text.rpartition("=") for text in texts)]
    weights = {}
    for name, given in pairs:
        try:
            weight = float(given)
        except (TypeError, ValueError):
            weight = math.nan
        if not (str(name) and abs(weight) < 1e6):
            raise CDLError(
                f"events must be names with weights, such as purchase=5; got {name}={given}."
            )
        weights[str(name)] = weight
    return weights
