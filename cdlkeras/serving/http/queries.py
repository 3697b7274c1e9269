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
def _list_fields(model: type[BaseModel]) -> set[str]:
    return {name for name, schema in _fields(model).items() if "array" in str(schema)}


def described(model: type[BaseModel]) -> dict[str, Any]:
    """Describe the path's id and the query's fields, for a route's `openapi_extra`."""
    parameters = [{"name": "id", "in": "path", "required": True, "schema": {"type": "string"}}]
    for name, schema in _fields(model).items():
        parameters.append({"name": name, "in": "query", "required": False, "schema": schema})
    return {"parameters": parameters}


def parsed(request: Request, model: type[_Model]) -> tuple[str, _Model]:
    """Read and check the id in the path, and the query."""
    try:
        path_id = _PATH_ID.validate_python(request.path_params["id"])
    except ValidationError as error:
        raise _located(error, "path", "id") from None
    try:
        return path_id, model.model_validate(_query_values(request, _list_fields(model)))
    except ValidationError as error:
        raise _located(error, "query") from None


def _query_values(request: Request, list_fields: set[str]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for part in filter(None, request.scope["query_string"].decode("latin-1").split("&")):
        name, _, value = part.partition("=")
        if "%" in part or "+" in part:
            name = unquote_plus(name)
            value = unquote_plus(value)
        if name in list_fields:
            values.setdefault(name, []).append(value)
        else:
            values[name] = value
    return values


def _located(error: ValidationError, *place: str) -> RequestValidationError:
    faults = [fault | {"loc": (*place, *fault["loc"])} for fault in error.errors()]
    return RequestValidationError(faults)
