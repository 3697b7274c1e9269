"""A list's id holds a short hash of each entry, so any server can later tell what was in it."""

import base64
import binascii
import os
import zlib
from collections.abc import Iterable

LONGEST = 4100  # characters, for a list of a thousand
_SERIAL_BYTES = 6
_MARK_BYTES = 3
_FOR_ANYONE = "a"
_FOR_ONE_USER = "u"


def _marks(serial: bytes, user: str, items: Iterable[str]) -> list[bytes]:
    start = zlib.crc32(serial + user.encode(errors="surrogatepass") + b"\0")
    hashes = (zlib.crc32(item.encode(errors="surrogatepass"), start) for item in items)
    return [hashed.to_bytes(4)[:_MARK_BYTES] for hashed in hashes]


def new_id(user: str | None, items: Iterable[str]) -> str:
    """Make the id of a list. One such as that of similar items is for no one user."""
    serial = os.urandom(_SERIAL_BYTES)
    content = base64.urlsafe_b64encode(serial + b"".join(_marks(serial, user or "", items)))
    return (_FOR_ANYONE if user is None else _FOR_ONE_USER) + content.decode()


def serial_if_listed(list_id: str, user: str, item: str) -> int | None:
    """Return a list's own number, if it showed this item to this user."""
    try:
        content = base64.urlsafe_b64decode(list_id[1:])
    except (binascii.Error, ValueError):
        return None
    serial = content[:_SERIAL_BYTES]
    (mark,) = _marks(serial, user if list_id.startswith(_FOR_ONE_USER) else "", [item])
    starts = range(_SERIAL_BYTES, len(content), _MARK_BYTES)
    return int.from_bytes(serial) if any(content.startswith(mark, at) for at in starts) else None
