"""Reads a query string into one of the `schemas`, in a fraction of the time that FastAPI takes."""

from functools import cache
from typing import Any, TypeVar
from urllib.parse import unquote_plus

from fastapi import Request
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, TypeAdapter, ValidationError

from cdlkeras.serving.http.schemas import PathId

_Model = TypeVar("_Model", bound=BaseModel)
_PATH_ID: TypeAdapter[str] = TypeAdapter(PathId)


@cache
def _fields(model: type[BaseModel]) -> dict[str, Any]:
    return dict(model.model_json_schema()["properties"])


@cache
def _lists(model: type[BaseModel]) -> set[str]:
    return {name for name, schema in _fields(model).items() if "array" in str(schema)}


def described(model: type[BaseModel]) -> dict[str, Any]:
    """For a route's `openapi_extra`."""
    id = {"name": "id", "in": "path", "required": True, "schema": {"type": "string"}}
    others = (
        {"name": n, "in": "query", "required": False, "schema": x}
        for n, x in _fields(model).items()
    )
    return {"parameters": [id, *others]}


def parsed(request: Request, model: type[_Model]) -> tuple[str, _Model]:
    """The id in the path, and the query."""
    given, lists = dict[str, Any](), _lists(model)
    for part in filter(None, request.scope["query_string"].decode("latin-1").split("&")):
        name, _, value = part.partition("=")
        if "%" in part or "+" in part:
            name, value = unquote_plus(name), unquote_plus(value)
        if name in lists:
            given.setdefault(name, []).append(value)
        else:
            given[name] = value
    place: tuple[str, ...] = ("path", "id")
    try:
        id, place = _PATH_ID.validate_python(request.path_params["id"]), ("query",)
        return id, model.model_validate(given)
    except ValidationError as error:
        errors = [own | {"loc": (*place, *own["loc"])} for own in error.errors()]
        raise RequestValidationError(errors) from None
