"""Puts the routes, the guard and the page together."""

import threading
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager
from importlib.resources import files
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError

from cdlkeras.errors import CDLError, UnknownId
from cdlkeras.recommending.journal import JournalError
from cdlkeras.serving.http import routes, schemas
from cdlkeras.serving.http.guard import Guard, problem
from cdlkeras.serving.http.service import Service
from cdlkeras.version import __version__

_PAGE = {"/": "text/html", "/page.js": "text/javascript", "/page.css": "text/css"}
_PAGE_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src data:; frame-ancestors 'none'; base-uri 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
}


def create_app(
    service: Service, token: str | None, private: bool = False, hosts: Collection[str] = ()
) -> FastAPI:
    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        stop = threading.Event()
        (watcher := threading.Thread(target=service.watch, args=[stop], daemon=True)).start()
        yield
        stop.set()
        watcher.join()
        service.close()

    app = FastAPI(
        title="cdlkeras",
        version=__version__,
        description="Changes need the header `Authorization: Bearer TOKEN`; off loopback, all do.",
        lifespan=lifespan,
        redoc_url=None,
        redirect_slashes=False,
        responses={"4XX": {"model": schemas.Problem}},
    )

    @app.get("/healthz")
    async def health() -> dict[str, str]:
        return {"status": "ok"}

    app.include_router(routes.questions(service))
    app.include_router(routes.changes(service))
    for path, kind in _PAGE.items():
        app.get(path, include_in_schema=False)(_page_file(path[1:] or "index.html", kind))
    app.add_exception_handler(CDLError, _refused)
    app.add_exception_handler(RequestValidationError, _refused)
    app.add_middleware(Guard, token=token, private=private, hosts=hosts)
    # So that /docs has a place for the token.
    bearer = {"securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}}
    (description := app.openapi())["components"].update(bearer)
    description["security"] = [{}, {"token": []}]
    return app


def _page_file(name: str, kind: str) -> Callable[[], Response]:
    content = (files(__package__) / "page" / name).read_bytes()
    return lambda: Response(content, media_type=kind, headers=_PAGE_HEADERS)


async def _refused(_: Request, error: Any) -> Response:
    if isinstance(error, RequestValidationError):
        # Without the input, which may be huge, or hold numbers that JSON lacks.
        places = ((".".join(map(str, own["loc"]))[:100], own["msg"]) for own in error.errors()[:3])
        return problem(422, "; ".join(f"{place}: {message}" for place, message in places))
    return problem({UnknownId: 404, JournalError: 503}.get(type(error), 400), str(error))
