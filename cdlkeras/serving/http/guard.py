"""What every request passes before a route sees it: the token, the host's name, and its size."""

import asyncio
import hmac
import ipaddress
import logging
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

Headers = dict[bytes, bytes]

_MAX_BODY_BYTES = 1 << 20
_MAX_EVENTS_BYTES = 1 << 23
_MAX_URL_BYTES = 1 << 15
_SECONDS_TO_DRAIN = 5
PAGE_FILES = (
    "/",
    "/page.css",
    "/page.js",
    "/health.js",
    "/lift.js",
    "/parts.js",
    "/server.js",
    "/views.js",
)
# None of these holds anything of the model.
_PUBLIC = (*PAGE_FILES, "/healthz", "/readyz", "/docs", "/openapi.json")
# These are sent by POST, but change nothing.
_QUESTIONS = ("/recommendations", "/goes-with", "/rerank", "/scores")
_FROM_PROXIES = frozenset(
    (b"forwarded", b"x-forwarded-for", b"x-forwarded-proto", b"x-real-ip", b"via")
)


def is_loopback(host: str) -> bool:
    """Tell whether a name or an address is reached only from this machine."""
    try:
        return host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def is_change(scope: Scope) -> bool:
    """Tell whether a request asks for a change, once the guard has taken off any prefix."""
    return scope["method"] not in ("GET", "OPTIONS") and scope["path"] not in _QUESTIONS


def problem(status: int, message: str) -> JSONResponse:
    """Make the reply to a request that failed."""
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return JSONResponse({"detail": message.encode(errors="replace").decode()}, status, headers)


@dataclass(frozen=True)
class Access:
    """Who may do what.

    Attributes:
        token: For changes and reads.
        read_token: For reads alone.
        private: Whether reads need one.
        hosts: Further names of this machine.
        prefix: The path under which it all lies. A proxy may pass it on or take it off.
    """

    token: str | None = None
    read_token: str | None = None
    private: bool = False
    hosts: Collection[str] = ()
    prefix: str = ""


class Guard:
    """The middleware that refuses a request, or passes it on with its whole body."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app = app
        self._access = access
        self._may_warn_of_proxy = not access.private
        self._hosts = {host.lower() for host in access.hosts} | {"localhost", "127.0.0.1"}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        # Routes match the path as it was sent, so that a slash in an id stays in the id.
        path = scope["raw_path"].decode("latin-1")
        prefix = self._access.prefix
        if prefix and path == prefix:
            return await RedirectResponse(f"{prefix}/")(scope, receive, send)
        scope["path"] = path[len(prefix) :] if path.startswith(f"{prefix}/") else path

        headers = dict(scope["headers"])
        most_bytes = _MAX_EVENTS_BYTES if scope["path"] == "/events" else _MAX_BODY_BYTES
        refusal = self._refusal_of_caller(scope, headers)
        if not refusal:
            self._warn_of_proxy(scope, headers)
            refusal = _refusal_of_size(scope, headers, most_bytes)
        if refusal:
            return await _refuse(refusal, receive, send)
        has_body = b"transfer-encoding" in headers or headers.get(b"content-length", b"0") != b"0"
        if not has_body and scope["method"] not in ("POST", "PUT"):
            return await self._app(scope, receive, send)

        body, is_whole = await _read_body(receive, most_bytes)
        if len(body) > most_bytes:
            return await _refuse(_too_large(most_bytes), None if is_whole else receive, send)
        if not is_whole:  # the client has left
            return None

        async def receive_whole_body() -> Message:
            return {"type": "http.request", "body": body}

        await self._app(scope, receive_whole_body, send)

    def _refusal_of_caller(self, scope: Scope, headers: Headers) -> Response | None:
        """Refuse a request that lacks the token it needs, or names a strange host."""
        access = self._access
        may_change = _bears(headers, access.token)
        may_read = may_change or _bears(headers, access.read_token)
        if is_change(scope):
            if not access.token:
                return problem(403, "Changes are off. Start the server with CDLKERAS_TOKEN set.")
            if may_change:
                return None
            return problem(403, "This token only reads.") if may_read else _no_token()
        if may_read or scope["path"] in _PUBLIC:
            return None
        if access.private:
            return _no_token()
        # Otherwise a web page could point its own name at this machine, and read the answers.
        host_and_port = headers.get(b"host", b"localhost").decode("latin-1")
        host = re.sub(r":\d*$", "", host_and_port).lower()
        if host in self._hosts or is_loopback(host):
            return None
        return problem(403, "Unknown Host. Send the token, or name it with --allow-host.")

    def _warn_of_proxy(self, scope: Scope, headers: Headers) -> None:
        if not self._may_warn_of_proxy:
            return
        # Not every proxy shows itself so, which is why the server also says this as it starts.
        if scope["http_version"] == "1.0" or _FROM_PROXIES & headers.keys():
            self._may_warn_of_proxy = False
            logging.getLogger("cdlkeras").warning(
                "A request seems to have come through a proxy, and reads need no token: whoever "
                "reaches the proxy can read every user's likes. Start the server with --private."
            )


def _bears(headers: Headers, token: str | None) -> bool:
    """Tell whether the request carries this token, in a time that does not give it away."""
    scheme, _, given = headers.get(b"authorization", b"").partition(b" ")
    if not token or scheme.lower() != b"bearer":
        return False
    return hmac.compare_digest(given.strip(), token.encode())


def _refusal_of_size(scope: Scope, headers: Headers, most_bytes: int) -> Response | None:
    if len(scope["raw_path"]) + len(scope["query_string"]) > _MAX_URL_BYTES:
        return problem(414, f"The URL is over {_MAX_URL_BYTES:,} bytes. Use POST /recommendations.")
    if int(headers.get(b"content-length", 0)) > most_bytes:
        return _too_large(most_bytes)
    return None


async def _read_body(receive: Receive, most_bytes: int) -> tuple[bytes, bool]:
    """Read until the body ends, is too long, or the client leaves. Tells whether it ended."""
    body = bytearray()
    while len(body) <= most_bytes:
        message = await receive()
        if message["type"] == "http.disconnect":
            break
        body += message.get("body", b"")
        if not message.get("more_body"):
            return bytes(body), True
    return bytes(body), False


async def _refuse(refusal: Response, rest_of_body: Receive | None, send: Send) -> None:
    """Reply at once, and then read and drop the rest of the request.

    Closing on a sender resets the connection, and a proxy then reports 502 instead of the reply.
    """
    start = {"status": refusal.status_code, "headers": refusal.raw_headers}
    await send({"type": "http.response.start", **start})
    await send({"type": "http.response.body", "body": refusal.body, "more_body": True})
    with suppress(TimeoutError):
        async with asyncio.timeout(_SECONDS_TO_DRAIN):
            while rest_of_body and (await rest_of_body()).get("more_body"):
                pass
    await send({"type": "http.response.body"})


def _no_token() -> JSONResponse:
    return problem(401, "Send the server's token as 'Authorization: Bearer TOKEN'.")


def _too_large(most: int) -> JSONResponse:
    return problem(413, f"The body is over {most:,} bytes. Send it in parts.")
