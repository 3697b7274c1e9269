"""The HDF5 file of named arrays inside a `.keras` zip. A large one is mapped and not read."""

import io
import mmap
import shutil
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

NAME = "model.weights.h5"
MAPPED_FROM_BYTES = 1 << 27
_ALIGNMENT = 64
_BLOCK = 1 << 22
# A zip member's header: the sizes of its fixed part and its zip64 field, and the id of padding.
_LOCAL_HEADER = 30
_ZIP64_FIELD = 20
_PADDING_FIELD = 0xD935

Arrays = dict[str, np.ndarray]


def write(archive: zipfile.ZipFile, arrays: Arrays, folder: Path) -> None:
    """Write the first member, aligned, since a mapped array is slow to multiply otherwise."""
    with tempfile.TemporaryFile(dir=folder) as scratch:
        with h5py.File(
            scratch, "w", alignment_threshold=4096, alignment_interval=_ALIGNMENT
        ) as file:
            for name, array in arrays.items():
                file[name] = array
                if array.dtype.kind == "V":  # how Keras stores bfloat16
                    file[name].attrs["dtype"] = "bfloat16"
        info = zipfile.ZipInfo(NAME)
        padding = -(_LOCAL_HEADER + len(NAME) + _ZIP64_FIELD + 4) % _ALIGNMENT
        info.extra = struct.pack("<HH", _PADDING_FIELD, padding) + bytes(padding)
        scratch.seek(0)
        with archive.open(info, "w", force_zip64=True) as member:
            shutil.copyfileobj(scratch, member, _BLOCK)


class _Window(io.RawIOBase):
    """Some bytes as a file, without a copy."""

    def __init__(self, content: memoryview) -> None:
        self._content = content
        self._place = 0

    def seek(self, offset: int, whence: int = 0) -> int:
        self._place = offset + (0, self._place, len(self._content))[whence]
        return self._place

    def readinto(self, target: Any) -> int:
        part = self._content[self._place : self._place + len(target)]
        memoryview(target).cast("B")[: len(part)] = part
        self._place += len(part)
        return len(part)


@contextmanager
def read(archive: zipfile.ZipFile, source: IO[bytes]) -> Iterator[Arrays]:
    """Read the arrays. A mapped file's checksum is taken during the block, and raises after."""
    info = archive.getinfo(NAME)
    if info.file_size < MAPPED_FROM_BYTES or info.compress_type != zipfile.ZIP_STORED:
        yield _arrays_in(memoryview(archive.read(NAME)), mapped=False)
        return
    whole = mmap.mmap(source.fileno(), 0, access=mmap.ACCESS_READ)
    start = info.header_offset + _LOCAL_HEADER
    start += sum(struct.unpack("<HH", whole[start - 4 : start]))
    content = memoryview(whole)[start : start + info.file_size]
    with ThreadPoolExecutor(1) as pool:
        checksum = pool.submit(zlib.crc32, content)
        yield _arrays_in(content, mapped=True)
    if checksum.result() != info.CRC:
        raise zipfile.BadZipFile(NAME)


def _arrays_in(content: memoryview, mapped: bool) -> Arrays:
    """Read every array of an HDF5 file. If it is `mapped`, numbers are not copied."""
    arrays = {}

    def collect(name: str, entry: Any) -> None:
        if isinstance(entry, h5py.Dataset):
            # Either could make a file read other files, or claim more memory than it has bytes.
            if entry.external or entry.is_virtual or entry.nbytes > len(content):
                raise ValueError(f"{name} is not stored in the file")
            offset = entry.id.get_offset() if mapped and entry.dtype.kind in "fiu" else None
            if offset:
                array = np.frombuffer(content, entry.dtype, entry.size, offset).reshape(entry.shape)
                arrays[name] = array if array.flags.aligned else array.copy()
            else:
                arrays[name] = np.asarray(entry[()])

    with h5py.File(_Window(content), "r") as file:
        file.visititems(collect)
    return arrays
