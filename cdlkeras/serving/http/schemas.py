"""What requests and replies hold, and their limits."""

from functools import partial
from typing import Annotated, Any, Literal, NotRequired, Self
from urllib.parse import unquote

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    StrictFloat,
    StrictInt,
    create_model,
    model_validator,
    with_config,
)
from typing_extensions import TypedDict

from cdlkeras.data.columns.values import MAX_ID_LENGTH
from cdlkeras.errors import CDLError
from cdlkeras.recommending.controls import CONTROLS, Control, Unknown
from cdlkeras.serving.http import list_ids

MAX_K = 1000
MAX_OFFSET = 10_000
MAX_EVENTS = 50_000
MAX_USERS = 1000
MAX_ITEMS = 10_000
MAX_ENTRIES = 100_000  # in all the lists of one reply
MAX_EXPLAINED = 50
MAX_TEXT = 100_000
MAX_COLUMNS = 1000
_MAX_FIELDS = 100


def _from_number(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _from_path(value: str) -> str:
    decoded = unquote(value, errors="strict")
    if not 0 < len(decoded) <= MAX_ID_LENGTH:
        raise ValueError(f"an id has 1 to {MAX_ID_LENGTH:,} characters")
    return decoded


def _at_most(count: int) -> Any:
    """Limit a list. It is checked up to its first fault, since each fault costs memory."""
    return Field(max_length=count, fail_fast=True)


def _few_keys(count: int, given: Any) -> Any:
    """Refuse a large object at once, instead of with a fault for each of its keys."""
    if isinstance(given, dict) and len(given) > count:
        raise ValueError(f"it has {len(given):,} keys, and may have at most {count:,}")
    return given


def _at_most_keys(count: int) -> Any:
    return BeforeValidator(partial(_few_keys, count))


Id = Annotated[str, Field(min_length=1, max_length=MAX_ID_LENGTH), BeforeValidator(_from_number)]
PathId = Annotated[str, AfterValidator(_from_path)]
Ids = Annotated[list[Id], _at_most(MAX_ITEMS)]
Tags = Annotated[list[Id], _at_most(100)]
Text = Annotated[str, Field(max_length=MAX_TEXT)]
Time = Annotated[
    StrictFloat | Annotated[str, Field(max_length=100)] | None,
    Field(description="Seconds or milliseconds since 1970, or ISO 8601. By default, now."),
]
ListId = Annotated[
    str | None, Field(max_length=list_ids.LONGEST, description="Of the list that showed the item.")
]
Value = Annotated[
    StrictFloat | None,
    Field(ge=-1e12, le=1e12, description="What it earned. By default a purchase's is its price."),
]
Arm = Annotated[Literal["model", "holdout"] | None, Field(description="Only with `--holdout`.")]
Cell = StrictBool | StrictInt | StrictFloat | Annotated[str, Field(max_length=10_000)] | Tags | None
Share = Annotated[float, Field(ge=0, le=1)]


class Strict(BaseModel):
    """Refuses unknown fields, and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _few_fields(cls, given: Any) -> Any:
        return _few_keys(_MAX_FIELDS, given)


def _checked_rules(name: str, rules: Any) -> Any:
    try:
        return CONTROLS[name].checked(name, rules)
    except CDLError as error:
        raise ValueError(str(error)) from None


def _field_for(name: str, control: Control) -> tuple[Any, Any]:
    """Give a list control its type and its limits over HTTP."""
    literal: Any = Literal
    types: dict[str, Any] = {
        "count": Annotated[int, Field(ge=0, le=MAX_OFFSET)],
        "share": Share,
        "switch": bool,
        "tags": Tags,
        "items": Annotated[list[Id], _at_most(MAX_K)],
        "rules": Annotated[
            dict[Id, Any] | Tags,
            _at_most_keys(100),
            AfterValidator(partial(_checked_rules, name)),
        ],
    }
    value_type = literal[control.choices] if control.choices else types[control.kind]
    if control.default is None:
        value_type = value_type | None
    return value_type, Field(control.default, description=control.help)


_CONTROL_FIELDS: dict[str, Any] = {
    name: _field_for(name, control) for name, control in CONTROLS.items()
}
_ListControls: Any = create_model("ListControls", __base__=Strict, **_CONTROL_FIELDS)


class Controls(_ListControls):
    """What every kind of list takes."""

    k: Annotated[int, Field(ge=1, le=MAX_K)] = 10
    only: Ids | None = None
    exclude: Ids | None = None

    def keywords(self) -> dict[str, Any]:
        """Return them as keywords for a method of `Recommender`."""
        return {name: getattr(self, name) for name in Controls.model_fields}


class SimilarControls(Controls):
    """What a list of similar items takes."""

    user_id: Id | None = Field(None, description="Leave out what this user has had.")


class UserControls(Controls):
    """What a list for known users takes."""

    fallback: Literal["popular"] | None = None
    thompson: bool = False
    reasons: bool = Field(False, description="Name the likes and words behind each item.")

    @model_validator(mode="after")
    def _few_reasons(self) -> Self:
        if self.reasons and self.k > MAX_EXPLAINED:
            raise ValueError(f"with reasons, k is at most {MAX_EXPLAINED}")
        if self.diversity and self.offset > MAX_K:
            raise ValueError(f"with diversity, offset is at most {MAX_K:,}")
        return self


class Question(UserControls):
    """Give one of `user_ids`, `liked` and `query`."""

    user_ids: Annotated[list[Id], _at_most(MAX_USERS)] | None = None
    liked: Annotated[list[Id], _at_most(MAX_K)] | None = None
    query: Text | None = None
    user_id: Id | None = Field(None, description="Whose taste orders equal matches of the query.")

    @model_validator(mode="after")
    def _one_subject(self) -> Self:
        if sum(given is not None for given in (self.user_ids, self.liked, self.query)) != 1:
            raise ValueError("give one of user_ids, liked and query")
        if self.liked == [] and not self.fallback:
            raise ValueError("liked needs an item, or fallback")
        if self.user_id is not None and self.query is None:
            raise ValueError("user_id goes with query; for users' lists, give user_ids")
        # Making a list diverse takes about as long as a hundred plain entries for each of its own.
        most = MAX_ENTRIES // (10 if self.diversity else 1)
        if len(self.user_ids or ()) * (self.k + self.offset) > most:
            raise ValueError(f"users times k and offset is at most {most:,}")
        if self.reasons and self.liked is None:
            raise ValueError("reasons go with liked, or with GET /users/{id}/recommendations")
        return self


class Candidates(Controls):
    k: Annotated[int, Field(ge=1, le=MAX_K)] = MAX_K
    candidates: Annotated[dict[str, Annotated[list[Id], _at_most(MAX_K)]], _at_most_keys(MAX_USERS)]


class Cart(Controls):
    item_ids: Annotated[list[Id], Field(min_length=1), _at_most(MAX_K)]


class Pairs(Strict):
    user_ids: Ids
    item_ids: Ids
    unknown: Unknown = "error"


class Likes(Strict):
    item_ids: Annotated[list[Id], Field(min_length=1), _at_most(MAX_K)]
    time: Time = None
    list_id: ListId = None


# Not a model, of which thousands would take several times as long to make.
@with_config(Strict.model_config)
class Event(TypedDict):
    user_id: Id
    item_id: Id
    event: NotRequired[
        Annotated[
            str | None,
            Field(
                max_length=100,
                description='As in the training files, or "undo". By default a like.',
            ),
        ]
    ]
    time: NotRequired[Time]
    order_id: NotRequired[Id | None]
    list_id: NotRequired[ListId]
    value: NotRequired[Value]


class Events(Strict):
    events: Annotated[list[Annotated[Event, _at_most_keys(_MAX_FIELDS)]], _at_most(MAX_EVENTS)]


class Merge(Strict):
    into: Id


class ItemContent(Strict):
    text: Text | None = None
    tags: Tags | None = None
    vector: Annotated[list[float | None], _at_most(MAX_ITEMS)] | None = None
    columns: Annotated[dict[Id, Cell], _at_most_keys(MAX_COLUMNS)] | None = Field(
        None, description="Numbers, dates and categories by their columns' names. null clears one."
    )
    features: Annotated[dict[Id, Any], _at_most_keys(MAX_COLUMNS)] | None = Field(
        None, description="Arrays by name, such as a picture model's `picture_vector`."
    )

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if not self.model_dump(exclude_none=True):
            raise ValueError("give text, tags, vector, columns or features")
        return self


class Rejection(BaseModel):
    index: int
    item_id: str
    detail: str


class Receipt(BaseModel):
    status: str
    accepted: int
    ignored: int = Field(description="Rows of events that the model does not use.")
    rejected: list[Rejection]
    warnings: list[str] | None = Field(None, description="Of events that are not understood.")


class Item(BaseModel):
    item_id: str
    title: str
    text: str
    tags: list[str]
    columns: dict[str, str]
    categories: dict[str, list[str]] = Field(description="Each such column's cell, split.")
    listed: bool


class Reason(BaseModel):
    item_id: str
    share: float
    title: str
    words: list[str]
    terms: dict[str, float]
    columns: list[str]


class Entry(BaseModel):
    item_id: str
    score: float
    title: str
    std: float | None = None
    summary: str | None = None
    reasons: list[Reason] | None = None


class ItemList(BaseModel):
    items: list[Entry]
    list_id: str
    model_version: str
    arm: Arm = None
    unknown_words: list[str] | None = Field(None, description="Those of a query that no item has.")


class UserList(BaseModel):
    user_id: str
    items: list[Entry]
    list_id: str
    arm: Arm = None


class UserLists(BaseModel):
    lists: list[UserList]
    model_version: str


class Explanation(BaseModel):
    score: float
    reasons: list[Reason]
    words: list[str]
    remainder: float
    summary: str


class Problem(BaseModel):
    detail: str
