"""Puts the routes, the guard and the page together."""

import re
import threading
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from contextlib import asynccontextmanager
from importlib.resources import files
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.cors import CORSMiddleware
from fastapi.openapi.docs import get_swagger_ui_html

from cdlkeras.errors import CDLError, UnknownId
from cdlkeras.serving.http import change_routes, list_routes, lookup_routes, schemas, status_routes
from cdlkeras.serving.http.guard import PAGE_FILES, Access, Guard, problem
from cdlkeras.serving.http.metrics import Metrics
from cdlkeras.serving.http.observer import Observer
from cdlkeras.serving.http.service import Service
from cdlkeras.storage.journal import JournalError
from cdlkeras.version import __version__

_MEDIA_TYPES = {"html": "text/html", "js": "text/javascript", "css": "text/css"}
_PAGE_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src data:; frame-ancestors 'none'; base-uri 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
}

_TYPE_NAME = re.compile(r"(function-\w+|dict|list)\[|constrained-")


def create_app(
    service: Service,
    token: str | None,
    private: bool = False,
    hosts: Collection[str] = (),
    *,
    read_token: str | None = None,
    prefix: str = "",
    origins: Sequence[str] = (),
    access_log: bool = False,
) -> FastAPI:
    """Make the web application. See `Access` for who may do what."""

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        stop = threading.Event()
        watcher = threading.Thread(target=service.watch, args=[stop], daemon=True)
        watcher.start()
        yield
        stop.set()
        watcher.join(3)

    app = FastAPI(
        title="cdlkeras",
        version=__version__,
        description="Changes need `Authorization: Bearer TOKEN`. On a private server, all do.",
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        servers=[{"url": prefix or "/"}],
        responses={"4XX": {"model": schemas.Problem}},
    )
    metrics = Metrics(service.board, service.gauges)
    # Routes are tried in order, so the busiest come first.
    for routes in (list_routes, status_routes, change_routes, lookup_routes):
        routes.add_to(app, service, metrics)
    _add_pages(app)

    app.add_exception_handler(CDLError, _refused)
    app.add_exception_handler(RequestValidationError, _refused)
    app.add_middleware(Guard, access=Access(token, read_token, private, hosts, prefix))
    if origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=origins,
            allow_methods=["*"],
            allow_headers=["Authorization"],
        )
    app.add_middleware(Observer, service=service, metrics=metrics, access_log=access_log)

    # So that /docs has a place for the token.
    description = app.openapi()
    description["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    description["security"] = [{}, {"token": []}]
    return app


def _add_pages(app: FastAPI) -> None:
    """Serve the explorer's files, and the routes' documentation."""
    for path in PAGE_FILES:
        app.get(path, include_in_schema=False)(_page_file(path[1:] or "index.html"))
    viewer = get_swagger_ui_html(openapi_url="openapi.json", title="cdlkeras").body
    app.get("/docs", include_in_schema=False)(lambda: Response(viewer, media_type="text/html"))


def _page_file(name: str) -> Callable[[], Response]:
    kind = _MEDIA_TYPES[name.rpartition(".")[2]]
    content = (files(__package__) / "page" / name).read_bytes()
    return lambda: Response(content, media_type=kind, headers=_PAGE_HEADERS)


async def _refused(_: Request, error: Any) -> Response:
    """Answer a bad request with its status and one sentence."""
    if isinstance(error, RequestValidationError):
        # Without the input, which may be huge, or hold numbers that JSON lacks.
        messages = []
        for fault in error.errors()[:3]:
            # Within a union, pydantic also names the type that it tried.
            parts = (str(part) for part in fault["loc"] if not _TYPE_NAME.match(str(part)))
            place = ".".join(parts)[:100]
            messages.append(f"{place}: {fault['msg']}")
        return problem(422, "; ".join(messages))
    status = {UnknownId: 404, JournalError: 503}.get(type(error), 400)
    return problem(status, str(error))
