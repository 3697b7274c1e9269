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

from cdlkeras.data.formats.encodings import as_utf8, line_at, marked_encoding
from cdlkeras.errors import CDLError
from cdlkeras.system import PathLike, free_bytes

MAX_LINE_BYTES = 1 << 24
_HEAD_BYTES = 1 << 18
_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_JSON = re.compile(rb"""(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*u?["']""")
Place = Path | zipfile.Path


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("cdlkeras-cp1252", _as_cp1252)


def format_suffix(path: PathLike | Place) -> str:
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", Path(str(path)).name.lower())).suffix


@contextmanager
def open_bytes(path: PathLike | Place) -> Iterator[IO[bytes]]:
    """Open a file, unpacking it if it is compressed."""
    kind = "zip" if isinstance(path, zipfile.Path) else None
    try:
        file: Any
        with (path if isinstance(path, zipfile.Path) else Path(path)).open("rb") as file:
            for mark, unpacked in _PACKINGS.items():
                if file.peek(10).startswith(mark) and (
                    mark != b"BZh" or file.peek(10)[4:7] == b"1AY"
                ):
                    file, kind = unpacked(file), unpacked.__module__
                    break
            yield file
    except (
        EOFError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        RuntimeError,
        OSError,
    ) as error:
        if kind and not isinstance(error, FileNotFoundError):
            raise CDLError(
                f"{path} is a damaged, locked or cut-off {kind} file. Copy it again."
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
        """With `head`, only the first lines."""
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
        return bool(_JSON.match(self.data[:200])) or self.suffix in (".jsonl", ".ndjson")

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
        encoding = marked_encoding(file.peek(200)[:200]) or "utf-8"  # type: ignore[attr-defined]
        text = io.TextIOWrapper(file, encoding, errors="cdlkeras-cp1252")
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_BYTES), ""), 1):
            if len(line) == MAX_LINE_BYTES:
                raise _too_long(path, number)
            yield number, line.removeprefix("\ufeff")


def _too_long(path: PathLike | Place, line: int) -> CDLError:
    return CDLError(
        f"{path}, line {line}: the line is over {MAX_LINE_BYTES >> 20} MB long. "
        "Put each record on a line of its own."
    )


def read_bounded(path: PathLike | Place, lines: bool = True, most: int | None = None) -> bytes:
    """Refuses what would not fit in memory, and with `lines`, an endless line that is no JSON."""
    room = free_bytes() // 3
    data = io.BytesIO()
    unbroken = 0
    with open_bytes(path) as file:
        while block := file.read(1 << 20):
            lines = lines and not (not data.tell() and _JSON.match(block))
            if most and lines and len(block) > most:
                return block[: block.rfind(b"\n", 0, most) + 1]
            last_break = max(block.rfind(b"\n"), block.rfind(b"\r"))
            unbroken = unbroken + len(block) if last_break < 0 else len(block) - last_break
            data.write(block)
            if lines and unbroken > MAX_LINE_BYTES:
                raise _too_long(path, line_at(data.getvalue(), data.tell()))
            if data.tell() > room:
                raise CDLError(
                    f"{path} holds over {room / 1e9:.1f} GB, a third of the free memory. "
                    "Keep fewer rows or columns, or save it as Parquet."
                )
    return data.getvalue()
