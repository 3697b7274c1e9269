"""What the machine offers: paths, memory, cores and a terminal."""

import ctypes
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import psutil

_Result = TypeVar("_Result")
PathLike = str | os.PathLike[str]
PARENT_VARIABLE = "CDLKERAS_PARENT"  # the process that a command is not to outlive
# For versions 2 and 1 of cgroups: the folder, its limit, its use, and the cache in that use.
_CONTAINERS = (
    ("/sys/fs/cgroup", "memory.max", "memory.current", ("inactive_file", "active_file")),
    (
        "/sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_inactive_file", "total_active_file"),
    ),
)


def free_bytes() -> int:
    """Return the machine's free memory, or what a container's limit leaves if that is less."""
    free = psutil.virtual_memory().available
    for folder, limit_file, use_file, cache_names in _CONTAINERS:
        with suppress(OSError, ValueError):
            limit = int(Path(folder, limit_file).read_text())
            free = min(free, limit - _used_bytes(Path(folder), use_file, cache_names))
    return max(int(free), 0)


def _used_bytes(folder: Path, use_file: str, cache_names: tuple[str, ...]) -> int:
    """Measure what all of a container's processes hold, less cache that can be dropped."""
    with suppress(OSError, ValueError):
        figures = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        cache = sum(int(figures.get(name, 0)) for name in cache_names)
        return int((folder / use_file).read_text()) - cache
    return int(psutil.Process().memory_info().rss)


def return_memory() -> None:
    """Give back what Arrow and glibc keep, in pieces that a large array cannot use."""
    arrow = sys.modules.get("pyarrow")
    if arrow:
        arrow.default_memory_pool().release_unused()
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def usable_cores() -> int:
    """Count the cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_background(function: Callable[..., _Result], *arguments: Any) -> Callable[[], _Result]:
    """Start a call on a thread that never holds up an exit. Returns a way to wait for it."""
    future: Future[_Result] = Future()

    def work() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return future.result


def end_with_parent(parent: int) -> None:
    """Have this process end when its parent does, even if that is killed."""

    def watch() -> None:
        # Not by `os.getppid`, which on Windows goes on naming a parent that has ended.
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()


def progress(task: str, total: int | None, unit: str, shown: bool = True) -> Any:
    """Make a bar to `update`, as a context. It shows on a terminal, after a second."""
    from tqdm import tqdm

    hidden = not (shown and sys.stderr and sys.stderr.isatty())
    look = {"unit": unit, "unit_scale": (total or 0) > 999, "leave": False}
    return tqdm(desc=task, total=total, delay=1, disable=hidden, **look)


def usable_threads() -> int:
    """Return as many threads as TensorFlow's own ops may use, which by default is all cores."""
    tf = sys.modules.get("tensorflow")  # whoever has set its threads has imported it
    asked = tf.config.threading.get_intra_op_parallelism_threads() if tf else 0
    return max(asked or int(os.environ.get("TF_NUM_INTRAOP_THREADS") or 0) or usable_cores(), 1)
