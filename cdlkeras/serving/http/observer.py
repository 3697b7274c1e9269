"""The outermost layer: it counts and logs every request, and answers if a route fails."""

import asyncio
import json
import logging
import sys
import time
from datetime import UTC, datetime

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cdlkeras.serving.http.guard import PAGE_FILES, is_change, problem
from cdlkeras.serving.http.metrics import IS_FROM_PAGE, Metrics
from cdlkeras.serving.http.service import Service

_PAGE_HEADER = b"x-cdlkeras-page"
_METHODS = ("GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS")


class Observer:
    """The middleware around all others."""

    def __init__(self, app: ASGIApp, service: Service, metrics: Metrics, access_log: bool) -> None:
        self._app = app
        self._service = service
        self._metrics = metrics
        self._access_log = access_log

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        start = time.perf_counter()
        status = 0
        method = scope["method"]
        # In a copy, so that the web server still knows to send no body.
        scope = {**scope, "method": "GET"} if method == "HEAD" else scope
        IS_FROM_PAGE.set(any(name == _PAGE_HEADER for name, _ in scope["headers"]))

        async def send_noting_status(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            if self._service.is_behind():
                await asyncio.to_thread(self._service.catch_up)
            await self._app(scope, receive, send_noting_status)
        except Exception:
            logging.getLogger("cdlkeras").exception("Failed on %s %s", method, _route_of(scope))
            if not status:
                failure = problem(500, "The server failed. Its log has the cause.")
                await failure(scope, receive, send_noting_status)
        self._record(scope, method, status, time.perf_counter() - start)

    def _record(self, scope: Scope, method: str, status: int, seconds: float) -> None:
        route = _route_of(scope)
        if method not in _METHODS:
            method = "other"
        is_the_pages = (IS_FROM_PAGE.get() or route in PAGE_FILES) and not is_change(scope)
        if status >= 500 or not is_the_pages:
            self._metrics.request(method, route, status, seconds)
        # What is gone already, or was never there, is as the sender of a DELETE wants it.
        if is_change(scope) and 400 <= status < 500 and (method, status) != ("DELETE", 404):
            self._metrics.refused_change(status)
        if self._access_log:
            # The route and not the path, since an erased user's id must not live on in a log.
            now = datetime.now(UTC).isoformat(timespec="milliseconds")
            line = {
                "time": now,
                "method": method,
                "route": route,
                "status": status,
                "ms": round(1000 * seconds, 1),
            }
            print(json.dumps(line), file=sys.stderr, flush=True)


def _route_of(scope: Scope) -> str:
    return str(getattr(scope.get("route"), "path_format", "none"))
