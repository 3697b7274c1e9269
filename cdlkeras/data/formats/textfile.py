"""The one place where a file's bytes become text: compression, line ends and limits."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from cdlkeras.data.formats.encodings import as_utf8, detected, line_at
from cdlkeras.errors import CDLError
from cdlkeras.system import PathLike, free_bytes

MAX_LINE_BYTES = 1 << 24
_HEAD_BYTES = 1 << 18
_BYTES_FOR_ENCODING = 1 << 24
_PACKINGS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"(?s)BZh.1AY": bz2, rb"\xfd7zXZ": lzma}
_READ_ERRORS = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, OSError)
_JSON = re.compile(rb"""(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*u?["']""")
Place = Path | zipfile.Path


def format_suffix(path: PathLike | Place) -> str:
    """Return a file's suffix in lower case, without that of its compression."""
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", Path(str(path)).name.lower())).suffix


@contextmanager
def open_bytes(path: PathLike | Place) -> Iterator[IO[bytes]]:
    """Open a file, unpacking it if it is compressed."""
    packing = "zip" if isinstance(path, zipfile.Path) else None
    place = path if isinstance(path, zipfile.Path) else Path(path)
    try:
        file: Any
        with place.open("rb") as file:
            for mark, module in _PACKINGS.items():
                if re.match(mark, file.peek(10)):
                    file = module.open(file)
                    packing = module.__name__
                    break
            yield file
    except _READ_ERRORS as error:
        if packing and not isinstance(error, FileNotFoundError):
            raise CDLError(
                f"{path} is a damaged, locked or cut-off {packing} file. Copy it again."
            ) from None
        cause = getattr(error, "strerror", None) or "there is no such file"
        raise CDLError(f"Cannot read {path}: {cause}. Check the path.") from None


@dataclass(frozen=True, repr=False)
class TextFile:
    """A text file in memory, as UTF-8 with no byte-order mark."""

    name: str
    suffix: str
    data: bytes
    notes: Sequence[str] = ()

    @classmethod
    def read(
        cls, path: PathLike | Place, encoding: str | None = None, head: bool = False
    ) -> TextFile:
        """Read a file in any encoding; with `head`, only its first lines."""
        data = read_bounded(path, most=_HEAD_BYTES if head else None)
        data, notes = as_utf8(str(path), data, encoding)
        if b"\n" not in data:
            data = data.replace(b"\r", b"\n")
        # Old Windows tools end a file with Ctrl-Z.
        data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
        if not data or data.isspace():
            raise CDLError(f"{path} is empty. Check that the export finished.")
        file = cls(str(path), format_suffix(path), data, notes)
        if b"\0" in data:
            raise file.error(
                line_at(data, data.index(b"\0")),
                "this is not text. Save it as CSV, TSV, JSON Lines, Parquet or xlsx.",
            )
        return file

    def is_json(self) -> bool:
        """Tell whether it starts as JSON does, or is named so."""
        return bool(_JSON.match(self.data[:200])) or self.suffix in (".jsonl", ".ndjson")

    def head(self) -> list[str]:
        """Return the first lines, for telling formats apart."""
        end = self.data.find(b"\n", _HEAD_BYTES)
        return re.split(r"\r*\n", self.data[: end if end > 0 else None].decode())

    def lines(self) -> Iterator[str]:
        """Yield every line without its ending, but for blank lines at the end."""
        for line in io.BytesIO(self.data.rstrip()):
            yield line.decode().rstrip("\r\n")

    def error(self, line: int, problem: str) -> CDLError:
        """Make an error that names the file and a line."""
        return CDLError(f"{self.name}, line {line}: {problem}")


def stream_lines(path: PathLike) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines of a file too large to hold. Its start decides its encoding."""
    with open_bytes(path) as file:
        encoding = detected(file.read(_BYTES_FOR_ENCODING))
    with open_bytes(path) as file:
        text = io.TextIOWrapper(file, encoding, errors="replace")
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_BYTES), ""), 1):
            if len(line) == MAX_LINE_BYTES:
                raise _too_long(path, number)
            yield number, line.removeprefix("\ufeff")


def _too_long(path: PathLike | Place, line: int) -> CDLError:
    return CDLError(
        f"{path}, line {line}: the line is over {MAX_LINE_BYTES >> 20} MB long. "
        "Put each record on a line of its own."
    )


def _whole_records(lines: bytes) -> bytes:
    """Cut a sample that ends inside a quoted cell back to before that cell's row."""
    end = len(lines)
    quotes = lines.count(b'"')
    while quotes % 2:
        start = lines.rfind(b"\n", 0, end - 1) + 1
        quotes -= lines.count(b'"', start, end)
        end = start
    return lines[:end] if end > len(lines) // 4 else lines  # or else the quote is a stray one


def read_bounded(path: PathLike | Place, lines: bool = True, most: int | None = None) -> bytes:
    """Read a file, unless it would not fit in memory.

    Args:
        path: The file.
        lines: Whether it should consist of lines. An endless one is then an error, but for JSON.
        most: Stop at the last whole line within so many bytes.
    """
    room = free_bytes() // 3
    data = io.BytesIO()
    line_length = 0
    with open_bytes(path) as file:
        for block in iter(lambda: file.read(1 << 20), b""):
            if not data.tell() and _JSON.match(block):
                lines = False
            if most and lines and len(block) > most:
                return _whole_records(block[: block.rfind(b"\n", 0, most) + 1])
            last_break = max(block.rfind(b"\n"), block.rfind(b"\r"))
            line_length = line_length + len(block) if last_break < 0 else len(block) - last_break
            data.write(block)
            if lines and line_length > MAX_LINE_BYTES:
                raise _too_long(path, line_at(data.getvalue(), data.tell()))
            if data.tell() > room:
                raise CDLError(
                    f"{path} holds over {room / 1e9:.1f} GB, a third of the free memory. "
                    "Keep fewer rows or columns, or save it as Parquet."
                )
    return data.getvalue()
