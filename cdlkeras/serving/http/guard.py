"""What every request passes before a route sees it: the token, the host's name, and its size."""

import hmac
import ipaddress
import logging
import re
from collections.abc import Collection
from typing import Any

from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_BODY_BYTES = 1 << 20
_MAX_URL_BYTES = 1 << 15
# None of these holds anything of the model.
_PUBLIC = ("/", "/page.js", "/page.css", "/healthz", "/docs", "/openapi.json")
_QUESTIONS = ("/recommendations", "/rerank", "/scores")  # sent by POST, but changing nothing


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def problem(status: int, message: str) -> JSONResponse:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return JSONResponse({"detail": message.encode(errors="replace").decode()}, status, headers)


class Guard:
    def __init__(
        self, app: ASGIApp, token: str | None, private: bool, hosts: Collection[str]
    ) -> None:
        """With `private`, reads need the token too. `hosts` are further names of this machine."""
        self._app, self._private, self._hosts = app, private, {host.lower() for host in hosts}
        self._token = token.encode() if token else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        # Routes match the path as it was sent, so that a slash in an id stays in the id.
        scope["path"], headers = scope["raw_path"].decode("latin-1"), dict(scope["headers"])
        refusal, body = self._refusal(scope, headers), bytearray()
        while not refusal and scope["method"] in ("POST", "PUT"):
            message = await receive()
            body += message.get("body", b"")
            if len(body) > MAX_BODY_BYTES:
                refusal = _too_large()
            elif message["type"] == "http.disconnect":
                return None
            elif not message.get("more_body"):
                break
        if refusal:
            return await refusal(scope, receive, send)

        async def whole_body() -> Message:
            return {"type": "http.request", "body": bytes(body)}

        try:
            await self._app(
                scope, whole_body if scope["method"] in ("POST", "PUT") else receive, send
            )
        except Exception:
            logging.getLogger("cdlkeras").exception(
                "Failed on %s %s", scope["method"], scope["path"]
            )
            await problem(500, "The server failed. Its log has the cause.")(scope, receive, send)

    def _refusal(self, scope: Scope, headers: dict[bytes, bytes]) -> Any:
        scheme, _, given = headers.get(b"authorization", b"").partition(b" ")
        trusted = (
            self._token
            and scheme.lower() == b"bearer"
            and hmac.compare_digest(given.strip(), self._token)
        )
        changes = (
            scope["method"] not in ("GET", "HEAD", "OPTIONS") and scope["path"] not in _QUESTIONS
        )
        if changes and not self._token:
            return problem(403, "Changes are off. Start the server with CDLKERAS_TOKEN set.")
        if not trusted and (changes or scope["path"] not in _PUBLIC):
            if changes or self._private:
                return problem(401, "Send the server's token as 'Authorization: Bearer TOKEN'.")
            # Otherwise a web page could point its own name at this machine, and read the answers.
            host = re.sub(
                r":\d*$", "", headers.get(b"host", b"localhost").decode("latin-1")
            ).lower()
            if not (is_loopback(host) or host in self._hosts):
                return problem(403, "Unknown Host. Send the token, or name it with --allow-host.")
        if len(scope["raw_path"]) + len(scope["query_string"]) > _MAX_URL_BYTES:
            return problem(
                414, f"The URL is over {_MAX_URL_BYTES:,} bytes. Use POST /recommendations."
            )
        return _too_large() if int(headers.get(b"content-length", 0)) > MAX_BODY_BYTES else None


def _too_large() -> JSONResponse:
    return problem(413, f"The body is over {MAX_BODY_BYTES:,} bytes. Send it in parts.")
