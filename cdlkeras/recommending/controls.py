"""The list controls. Python's keywords, the flags and the HTTP fields all come from here.

The command line reads this before it sets NumPy's threads, so it must not import NumPy.
"""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Annotated, Any, Literal, NamedTuple, TypedDict, get_args, get_type_hints

from cdlkeras.errors import CDLError, require_choice, require_count, require_share

Items = str | int | Iterable[str | int] | None
Tags = str | Iterable[str] | None
Rules = Mapping[Any, Any] | Iterable[str] | None  # a dict, or texts such as "brand=2"
Unknown = Literal["error", "ignore"]
UNKNOWN_CHOICES = get_args(Unknown)

_MOST_BOOST = 1e6


def _whole_number(name: str, value: Any) -> int:
    if isinstance(value, str):
        with suppress(ValueError):
            value = int(value)
    require_count(name, value)
    return int(value)


def _amount(name: str, value: Any) -> float:
    amount = math.nan
    if isinstance(value, str | numbers.Real) and not isinstance(value, bool):
        with suppress(ValueError, OverflowError):
            amount = float(value)
    if not abs(amount) <= _MOST_BOOST:
        raise CDLError(f"{name} must be a number such as 1 or -0.5; got {value!r}.")
    return amount


def _bounds(name: str, value: Any) -> tuple[Any, Any]:
    """Split a range into its ends, which only the column can read. An open one is None."""
    ends = value.split("..") if isinstance(value, str) else value
    if not (isinstance(ends, list | tuple) and len(ends) == 2):
        raise CDLError(f"{name} must have two ends, as in (10, 50) or 10..50; got {value!r}.")
    low, high = (None if isinstance(end, str) and not end else end for end in ends)
    return low, high


class Control(NamedTuple):
    """Describes one list control.

    Attributes:
        kind: What sort of value it takes, which decides its check, its flag and its HTTP field.
        default: Its value where it is not given.
        help: What it does, for `--help` and the HTTP documentation.
        choices: The values of a "choice".
        spelling: How one of its "rules" is written as text.
        read: Checks the value of one of its "rules", and returns it in the form that is used.
    """

    kind: Literal["count", "share", "switch", "tags", "items", "choice", "rules"]
    default: Any
    help: str
    choices: tuple[str, ...] = ()
    spelling: str = ""
    read: Callable[[str, Any], Any] = _amount

    def checked(self, name: str, value: Any) -> Any:
        """Return a value as it is used, or raise a `CDLError` that names the control."""
        if value is None and self.default is None:
            return None
        if self.kind == "count":
            require_count(name, value, minimum=0)
        elif self.kind == "share":
            require_share(name, value)
        elif self.kind == "choice":
            require_choice(name, value, self.choices)
        elif self.kind == "rules":
            rules = self._pairs(name, value)
            return {key: self.read(f"{name} of {key!r}", rule) for key, rule in rules}
        return value

    def _pairs(self, name: str, rules: Any) -> list[tuple[Any, Any]]:
        if isinstance(rules, Mapping):
            return list(rules.items())
        texts = list(rules) if isinstance(rules, list | tuple) else [rules]
        if not all(isinstance(text, str) and "=" in text for text in texts):
            raise CDLError(f"Give {name} as a dict, or as {self.spelling}; got {rules!r}.")
        return [tuple(text.rsplit("=", 1)) for text in texts]


def _rules(spelling: str, read: Callable[[str, Any], Any], summary: str) -> Control:
    return Control("rules", None, summary, spelling=spelling, read=read)


class Controls(TypedDict, total=False):
    """The keywords that every kind of list takes, beside `only` and `exclude`."""

    offset: Annotated[int, Control("count", 0, "skip so many entries, for paging")]
    tags: Annotated[Tags, Control("tags", None, "allow only items with any of these tags")]
    all_tags: Annotated[Tags, Control("tags", None, "allow only items with all of these tags")]
    exclude_tags: Annotated[Tags, Control("tags", None, "deny items with any of these tags")]
    include_seen: Annotated[bool, Control("switch", False, "list liked items again")]
    new_share: Annotated[
        float | None, Control("share", None, "the share of slots for new items, from 0 to 1")
    ]
    diversity: Annotated[
        float, Control("share", 0.0, "hold back items like those above them, from 0 to 1; try 0.3")
    ]
    unknown: Annotated[
        Unknown, Control("choice", "error", "what unknown ids and tags cause", UNKNOWN_CHOICES)
    ]
    cart: Annotated[
        Items, Control("items", None, "favour what goes with these, and leave them out")
    ]
    pin: Annotated[Rules, _rules("ITEM=PLACE", _whole_number, "put items at places, from 1")]
    boost: Annotated[
        Rules,
        _rules("TAG=AMOUNT", _amount, "raise a tag or an item by so many standard deviations"),
    ]
    at_most: Annotated[
        Rules, _rules("COLUMN=N", _whole_number, "list at most N items for each value of a column")
    ]
    ranges: Annotated[
        Rules, _rules("COLUMN=LOW..HIGH", _bounds, "allow only these numbers or dates in a column")
    ]


class UserControls(Controls, total=False):
    """All the keywords of a list for known users."""

    only: Items
    exclude: Items
    exclude_pairs: Any
    fallback: str | None
    thompson: bool
    seed: int | None


CONTROLS: dict[str, Control] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(Controls, include_extras=True).items()
}
