"""The list controls. Python's keywords, the flags and the HTTP fields all come from here.

The command line reads this before it sets NumPy's threads, so it must not import NumPy.
"""

from collections.abc import Iterable
from typing import Annotated, Any, Literal, NamedTuple, TypedDict, get_type_hints

from cdlkeras.errors import require_choice, require_count, require_share

Items = str | int | Iterable[str | int] | None
Tags = str | Iterable[str] | None
Unknown = Literal["error", "ignore"]
UNKNOWN_CHOICES = ("error", "ignore")


class Control(NamedTuple):
    """Describes one list control.

    Attributes:
        kind: What sort of value it takes, which decides its check, its flag and its HTTP field.
        default: Its value where it is not given.
        help: What it does, for `--help` and the HTTP documentation.
        choices: The values of a "choice".
    """

    kind: Literal["count", "share", "switch", "tags", "choice"]
    default: Any
    help: str
    choices: tuple[str, ...] = ()

    def check(self, name: str, value: Any) -> None:
        """Raise a `CDLError` that names the control, if it cannot take this value."""
        if value is None and self.default is None:
            return
        if self.kind == "count":
            require_count(name, value, minimum=0)
        elif self.kind == "share":
            require_share(name, value)
        elif self.kind == "choice":
            require_choice(name, value, self.choices)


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


class UserControls(Controls, total=False):
    """All the keywords of a list for known users."""

    only: Items
    exclude: Items
    fallback: str | None
    thompson: bool
    seed: int | None


CONTROLS: dict[str, Control] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(Controls, include_extras=True).items()
}
