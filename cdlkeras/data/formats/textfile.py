"""The one place where a file's bytes become text: compression, encoding, line ends and limits."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from cdlkeras.errors import CDLError
from cdlkeras.system import PathLike, free_bytes

MAX_LINE_BYTES = 1 << 24
_HEAD_BYTES = 1 << 18
# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("cdlkeras-cp1252", _as_cp1252)


def format_suffix(path: PathLike) -> str:
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


@contextmanager
def open_bytes(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file, unpacking it if it is gzipped."""
    try:
        with Path(path).open("rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file  # type: ignore[misc]
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise CDLError(f"{path} is a damaged or cut-off gzip file. Copy it again.") from None
    except OSError as error:
        raise CDLError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from None


@dataclass(frozen=True, repr=False)
class TextFile:
    """A text file in memory, as UTF-8 with no byte-order mark."""

    name: str
    suffix: str
    data: bytes
    guessed_encoding: str | None = None

    @classmethod
    def read(cls, path: PathLike, encoding: str | None = None) -> TextFile:
        data, guessed = _as_utf8(str(path), _read_bounded(path), encoding)
        if b"\n" not in data:
            data = data.replace(b"\r", b"\n")
        # Old Windows tools end a file with Ctrl-Z.
        data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
        if not data or data.isspace():
            raise CDLError(f"{path} is empty. Check that the export finished.")
        file = cls(str(path), format_suffix(path), data, guessed)
        if b"\0" in data:
            raise file.error(
                _line_at(data, data.index(b"\0")),
                "this is not text. Save it as CSV, TSV, JSON Lines, Parquet or xlsx.",
            )
        return file

    def head(self) -> list[str]:
        """The first lines, for telling formats apart."""
        end = self.data.find(b"\n", _HEAD_BYTES)
        return re.split(r"\r*\n", self.data[: end if end > 0 else None].decode())

    def lines(self) -> Iterator[str]:
        """Every line without its ending, but for blank lines at the end."""
        for line in io.BytesIO(self.data.rstrip()):
            yield line.decode().rstrip("\r\n")

    def error(self, line: int, problem: str) -> CDLError:
        return CDLError(f"{self.name}, line {line}: {problem}")


def stream_lines(path: PathLike) -> Iterator[tuple[int, str]]:
    """Numbered lines of a file that may be too large to hold. Bad UTF-8 is read as Windows-1252."""
    with open_bytes(path) as file:
        encoding = _marked_encoding(file.peek(200)[:200]) or "utf-8"  # type: ignore[attr-defined]
        text = io.TextIOWrapper(file, encoding, errors="cdlkeras-cp1252")
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_BYTES), ""), 1):
            if len(line) == MAX_LINE_BYTES:
                raise _too_long(path, number)
            yield number, line.removeprefix("\ufeff")


def _too_long(path: PathLike, line: int) -> CDLError:
    return CDLError(
        f"{path}, line {line}: the line is over {MAX_LINE_BYTES >> 20} MB long. "
        "Put each record on a line of its own."
    )


def _read_bounded(path: PathLike) -> bytes:
    room = free_bytes() // 3
    data = io.BytesIO()
    unbroken = 0
    with open_bytes(path) as file:
        while block := file.read(1 << 20):
            last_break = max(block.rfind(b"\n"), block.rfind(b"\r"))
            unbroken = unbroken + len(block) if last_break < 0 else len(block) - last_break
            data.write(block)
            if unbroken > MAX_LINE_BYTES:
                raise _too_long(path, _line_at(data.getvalue(), data.tell()))
            if data.tell() > room:
                raise CDLError(
                    f"{path} holds over {room / 1e9:.1f} GB of text, a third of the free memory. "
                    "Keep fewer rows or columns, or save it as Parquet."
                )
    return data.getvalue()


def _as_utf8(name: str, data: bytes, encoding: str | None) -> tuple[bytes, str | None]:
    """Recode to UTF-8. Also returns the encoding if it had to be guessed."""
    guessed = None
    marked = _marked_encoding(data)
    if marked or not encoding:
        encoding = marked
    if encoding is None:
        bad = _first_bad_utf8_byte(data)
        if bad is None:
            return data, None
        encoding = guessed = _legacy_encoding(name, data, bad)
    try:
        return data.decode(encoding).encode(), guessed
    except LookupError:
        raise CDLError(f"Unknown encoding {encoding!r}. Try utf-8, cp1252 or cp1251.") from None
    except UnicodeDecodeError as error:
        raise _undecodable(name, data, error.start, f"this is not {encoding}") from None


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data.startswith(codecs.BOM_UTF8) and _first_bad_utf8_byte(data) is None:
        return "utf-8"
    # Unmarked UTF-16 shows as a zero byte beside every ASCII character.
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if max(even, odd) > len(data[:200]) / 4 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _first_bad_utf8_byte(data: bytes) -> int | None:
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            return error.start
    return None


def _legacy_encoding(name: str, data: bytes, bad: int) -> str:
    """Take Windows-1252 only where the bytes look like Western text: lone accents in words."""
    sample = data[max(bad - _HEAD_BYTES, 0) : bad + _HEAD_BYTES]
    runs = re.findall(rb"[\x80-\xff]+", sample)
    unusual = sum(map(len, runs))
    if sum(len(run) for run in runs if len(run) > 3) > unusual / 2:
        raise _undecodable(name, data, bad, "this is neither UTF-8 nor Western European text")
    valid = sum(len(run) for run in runs if _first_bad_utf8_byte(run) is None)
    if valid > unusual / 4:
        raise _undecodable(name, data, bad, "this is not UTF-8, though other lines are")
    return "cp1252"


def _undecodable(name: str, data: bytes, position: int, problem: str) -> CDLError:
    return CDLError(
        f"{name}, line {_line_at(data, position)}: {problem} (byte {data[position]:#04x}). "
        "Save the file as UTF-8, or name its encoding with --encoding, such as cp1251."
    )


def _line_at(data: bytes, position: int) -> int:
    return data.count(b"\n", 0, position) + 1
