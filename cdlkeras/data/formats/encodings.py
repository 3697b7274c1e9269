"""From a text file's bytes to UTF-8. chardet says what any other file is in."""

import codecs

import chardet

from cdlkeras.errors import CDLError

_SEVEN_BITS = ("utf-16", "utf-32", "iso2022", "utf-7")  # these can pass for UTF-8
_HEAD_START: dict[str | None, float] = {"Windows-1252": 0.02}  # or a lone "ñ" may be Polish


def line_at(data: bytes, position: int) -> int:
    """Find the number of the line that holds a position."""
    return data.count(b"\n", 0, position) + 1


def detected(data: bytes) -> str:
    """Name the encoding, from all of the bytes: a large export's first accent may come late."""
    if b"\0" not in data[:200]:
        if _is_mostly_utf8(data):
            return "utf-8"
        # The other lines would drown these.
        data = b"\n".join(line for line in data.splitlines() if not line.isascii())
    era = chardet.EncodingEra.MODERN_WEB  # a rarer encoding would win on a short file by chance
    found = chardet.detect_all(data, ignore_threshold=True, encoding_era=era, prefer_superset=True)
    best = max(found, key=lambda one: one["confidence"] + _HEAD_START.get(one["encoding"], 0))
    return codecs.lookup(best["encoding"] or "utf-8").name


def _is_mostly_utf8(data: bytes) -> bool:
    """Tell whether most of what is not ASCII is valid, as in a file with one damaged byte."""
    if data.isascii():
        return True
    valid = data.decode(errors="ignore")
    return _count_non_ascii(valid) >= len(data.decode(errors="replace")) - len(valid)


def _count_non_ascii(text: str) -> int:
    return len(text) - len(text.encode("ascii", "ignore"))


def as_utf8(name: str, data: bytes, given: str | None) -> tuple[bytes, list[str]]:
    """Convert a file's bytes, and return them with notes for the report.

    `given` is for files that are not Unicode, so that it can serve one file of two.
    """
    try:
        named = codecs.lookup(given).name if given else ""
    except LookupError:
        raise CDLError(f"Unknown encoding {given!r}. Try utf-8, cp1252 or cp1251.") from None
    encoding = detected(data)
    is_unicode = encoding.startswith("utf")
    if named and (not is_unicode or (encoding == "utf-8" and named.startswith(_SEVEN_BITS))):
        return _converted(name, data, named)
    converted, notes = _converted(name, data, encoding)
    return converted, notes if is_unicode else [
        f"not UTF-8, so read as {encoding} (--encoding)",
        *notes,
    ]


def _converted(name: str, data: bytes, encoding: str) -> tuple[bytes, list[str]]:
    """Decode the bytes. A few damaged characters are replaced; many show a wrong encoding."""
    try:
        if encoding == "utf-8":
            _ = data.isascii() or data.decode()
            return data, []
        return data.decode(encoding).encode(), []
    except UnicodeDecodeError as error:
        line = line_at(data, error.start)
    text = data.decode(encoding, "replace")
    damaged = text.count("\ufffd")
    if damaged > max(3, _count_non_ascii(text) / 2, len(text) / 1000):
        raise CDLError(
            f"{name}, line {line}: this is not {encoding}. Save it as UTF-8, or check --encoding."
        )
    return text.encode(), [f"replaced {damaged:,} damaged character(s), the first on line {line}"]
