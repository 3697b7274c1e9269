"""What every request passes before a route sees it: the token, the host's name, and its size."""

import hmac
import ipaddress
import logging
import re
from collections.abc import Collection
from dataclasses import dataclass

from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_MAX_BODY_BYTES, _MAX_EVENTS_BYTES, _MAX_URL_BYTES = 1 << 20, 1 << 23, 1 << 15
# None of these holds anything of the model.
_PUBLIC = ("/", "/page.js", "/page.css", "/healthz", "/readyz", "/docs", "/openapi.json")
_QUESTIONS = ("/recommendations", "/rerank", "/scores")  # sent by POST, but changing nothing
_FROM_PROXIES = frozenset(
    (b"forwarded", b"x-forwarded-for", b"x-forwarded-proto", b"x-real-ip", b"via")
)


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def problem(status: int, message: str) -> JSONResponse:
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
    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access, self._warned = app, access, access.private
        self._hosts = {host.lower() for host in access.hosts} | {"localhost", "127.0.0.1"}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        # Routes match the path as it was sent, so that a slash in an id stays in the id.
        path, prefix = scope["raw_path"].decode("latin-1"), self._access.prefix
        if prefix and path == prefix:
            return await RedirectResponse(f"{prefix}/")(scope, receive, send)
        scope["path"] = path[len(prefix) :] if path.startswith(f"{prefix}/") else path
        most = _MAX_EVENTS_BYTES if scope["path"] == "/events" else _MAX_BODY_BYTES
        refusal, body = self._refusal(scope, dict(scope["headers"]), most), bytearray()
        while not refusal and scope["method"] in ("POST", "PUT"):
            message = await receive()
            body += message.get("body", b"")
            if len(body) > most:
                refusal = _too_large(most)
            elif message["type"] == "http.disconnect":
                return None
            elif not message.get("more_body"):
                break
        if refusal:
            return await refusal(scope, receive, send)

        async def whole_body() -> Message:
            return {"type": "http.request", "body": bytes(body)}

        await self._app(scope, whole_body if scope["method"] in ("POST", "PUT") else receive, send)

    def _refusal(self, scope: Scope, headers: dict[bytes, bytes], most: int) -> Response | None:
        access = self._access
        scheme, _, given = headers.get(b"authorization", b"").partition(b" ")
        may_change, may_read = (
            bool(own)
            and scheme.lower() == b"bearer"
            and hmac.compare_digest(given.strip(), str(own).encode())
            for own in (access.token, access.read_token)
        )
        if scope["method"] not in ("GET", "OPTIONS") and scope["path"] not in _QUESTIONS:
            if not access.token:
                return problem(403, "Changes are off. Start the server with CDLKERAS_TOKEN set.")
            if not may_change:
                return problem(403, "This token only reads.") if may_read else _no_token()
        elif not (may_change or may_read or scope["path"] in _PUBLIC):
            if access.private:
                return _no_token()
            # Otherwise a web page could point its own name at this machine, and read the answers.
            host = re.sub(
                r":\d*$", "", headers.get(b"host", b"localhost").decode("latin-1")
            ).lower()
            if not (host in self._hosts or is_loopback(host)):
                return problem(403, "Unknown Host. Send the token, or name it with --allow-host.")
        # Unless told otherwise, nginx adds no header, and speaks HTTP/1.0.
        if not self._warned and (scope["http_version"] == "1.0" or _FROM_PROXIES & headers.keys()):
            self._warned = True
            logging.getLogger("cdlkeras").warning(
                "A request seems to have come through a proxy, and reads need no token: whoever "
                "reaches the proxy can read every user's likes. Start the server with --private."
            )
        if len(scope["raw_path"]) + len(scope["query_string"]) > _MAX_URL_BYTES:
            return problem(
                414, f"The URL is over {_MAX_URL_BYTES:,} bytes. Use POST /recommendations."
            )
        return _too_large(most) if int(headers.get(b"content-length", 0)) > most else None


def _no_token() -> JSONResponse:
    return problem(401, "Send the server's token as 'Authorization: Bearer TOKEN'.")


def _too_large(most: int) -> JSONResponse:
    return problem(413, f"The body is over {most:,} bytes. Send it in parts.")
