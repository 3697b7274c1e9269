"""Opens pictures from local files. A bad one costs that picture, and is counted."""

import os
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from cdlkeras.errors import examples
from cdlkeras.system import usable_cores

Shape = Sequence[int]  # height, width and channels

URL = re.compile(r"[a-z][a-z0-9+]+://|data:|//", re.IGNORECASE)
USUAL_SHAPE = (224, 224, 3)

_MOST_PIXELS = 64_000_000
_LONGEST_SIDE = 65_535  # scaling takes memory by the side, and not only by the pixels
_MOST_BYTES = 200_000_000
# Some of Pillow's other formats run a program, as EPS does.
_FORMATS = ("JPEG", "PNG", "WEBP", "GIF", "BMP", "TIFF", "AVIF")
_MODES = {1: "L", 3: "RGB", 4: "RGBA"}
_ORIENTATION = 0x0112  # the EXIF tag, and what each of its values asks for
_TURNS = {
    2: "FLIP_LEFT_RIGHT",
    3: "ROTATE_180",
    4: "FLIP_TOP_BOTTOM",
    5: "TRANSPOSE",
    6: "ROTATE_270",
    7: "TRANSVERSE",
    8: "ROTATE_90",
}


class BadPicture(Exception):
    """Why a picture cannot be used, in words that follow a count."""


def located(folder: Path, path: str) -> str:
    """Spell in full a path that is relative to a folder. A blank or a URL stays as it is."""
    if not path or URL.match(path):
        return path
    return os.path.abspath(folder / path.replace("\\", "/"))


def checked_file(path: str) -> Path:
    """Return a picture's file, if it is an ordinary one of a sensible size."""
    if URL.match(path):
        raise BadPicture("are URLs, which are never fetched")
    try:
        size = Path(path).stat().st_size if Path(path).is_file() else None
    except (OSError, ValueError):
        size = None
    if size is None:
        raise BadPicture("do not exist")
    if size > _MOST_BYTES:
        raise BadPicture("are too large")
    return Path(path)


def open_picture(path: str, side: int, mode: str = "RGB") -> Any:
    """Read a picture upright. A JPEG may come at a smaller size, but no less than `side`."""
    from PIL import Image

    file = checked_file(path)
    Image.init()
    try:
        with Image.open(file, formats=[name for name in _FORMATS if name in Image.OPEN]) as image:
            # Only its header has been read.
            if image.width * image.height > _MOST_PIXELS or max(image.size) > _LONGEST_SIDE:
                raise BadPicture("are too large")
            image.draft("RGB", (side, side))
            image.load()
            turn = _turn_of(image)
            converted = _in_mode(image, mode)
    except BadPicture:
        raise
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise BadPicture("are too large") from None
    except Exception:  # each of Pillow's decoders has errors of its own
        raise BadPicture("cannot be read") from None
    return converted.transpose(Image.Transpose[turn]) if turn else converted


def read_picture(path: str, shape: Shape) -> np.ndarray:
    """Read a picture upright and scaled to `shape`, as bytes from 0 to 255."""
    from PIL import Image

    height, width, channels = shape
    upright = open_picture(path, max(height, width), _MODES[channels])
    scaled = upright.resize((width, height), Image.Resampling.BICUBIC)
    return np.asarray(scaled).reshape(height, width, channels)


def _turn_of(image: Any) -> str | None:
    """Find how to turn a picture. Pillow's `exif_transpose` would fail on any one odd tag."""
    with suppress(Exception):
        return _TURNS.get(image.getexif().get(_ORIENTATION))
    return None


def _in_mode(image: Any, mode: str) -> Any:
    """Convert a picture. What is transparent becomes white, as on a shop's page."""
    from PIL import Image

    if image.mode.startswith(("I", "F")):  # which a conversion would clip
        image = Image.fromarray(_as_bytes(np.asarray(image)))
    if image.has_transparency_data and mode != "RGBA":
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return image.convert(mode)


def _as_bytes(values: np.ndarray) -> np.ndarray:
    """Scale deep grey values. Beyond 16 bits, only the values themselves tell what white is."""
    if values.dtype.itemsize == 2:
        return (values >> 8).astype(np.uint8)
    values = np.nan_to_num(values.astype(np.float32), posinf=0).clip(0)
    brightest = values.max()
    # Resizing and sharpening overshoot a little.
    white = max(next((one for one in (1, 255, 65_535) if brightest <= 2 * one), 0), brightest)
    return np.rint(values * np.float32(255 / white)).astype(np.uint8)


class Problems:
    """Collects the pictures that could not be used, to warn of them once."""

    def __init__(self) -> None:
        self._paths: dict[str, list[str]] = defaultdict(list)

    def attempt(self, read: Callable[..., Any], path: str, *arguments: Any) -> Any:
        """Call `read` on a path. None if the path is blank, or the picture is bad."""
        try:
            return read(path, *arguments) if path else None
        except BadPicture as problem:
            self._paths[str(problem)].append(path)
            return None

    def attempt_all(self, read: Callable[[str], Any], paths: Iterable[str]) -> list[Any]:
        """Do so for several paths, side by side."""
        with ThreadPoolExecutor(usable_cores()) as pool:
            return list(pool.map(lambda path: self.attempt(read, path), paths))

    def warn(self) -> None:
        """Say how many had each problem."""
        for problem, paths in self._paths.items():
            warnings.warn(
                f"{len(paths):,} picture(s) {problem}, so their items do without: "
                f"{examples(sorted(paths))}. Give paths of local files, relative to the table.",
                stacklevel=3,
            )


def read_pictures(paths: Iterable[str], shape: Shape, problems: Problems) -> list[Any]:
    """Read some pictures side by side. One that is missing or bad is None."""
    return problems.attempt_all(lambda path: read_picture(path, shape), paths)


def picture_batch(paths: Sequence[str], shape: Shape) -> np.ndarray:
    """Read `[pictures, *shape]` as float32. One that is missing or bad is all zero."""
    batch = np.zeros((len(paths), *shape), np.float32)
    for row, picture in enumerate(read_pictures(paths, shape, Problems())):
        if picture is not None:
            batch[row] = picture
    return batch


def warn_of_bad_pictures(paths: Iterable[str]) -> None:
    """Try every picture once, and warn of those that an encoder will not see."""
    problems = Problems()
    read_pictures(set(paths), (1, 1, 3), problems)
    problems.warn()
