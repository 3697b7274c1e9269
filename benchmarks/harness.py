"""Runs jobs in processes of their own, times them, and remembers their results."""

import hashlib
import json
import multiprocessing
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any

import psutil

CACHE = Path(__file__).parent / ".cache"


def remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep each result on disk, so that an interrupted run can be resumed."""

    @wraps(function)
    def wrapper(*arguments: Any) -> Any:
        digest = hashlib.sha256(repr(arguments).encode()).hexdigest()[:12]
        path = CACHE / f"{function.__name__}-{digest}.json"
        if not path.exists():
            start = time.perf_counter()
            result = json.dumps(function(*arguments))
            CACHE.mkdir(exist_ok=True)
            path.write_text(result)
            took = time.perf_counter() - start
            print(f"{function.__name__}{arguments} in {took:.0f} s: {result[:400]}", flush=True)
        return json.loads(path.read_text())

    return wrapper


def isolated(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Call a function in a new process. Returns its result and its peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        process = psutil.Process(pool.submit(os.getpid).result())
        job = pool.submit(function, *arguments)
        peak = _peak_memory(process, job.done)
        return job.result(), peak


def start_command(
    *arguments: Any, stderr: int | None = None, **environment: str
) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "cdlkeras", *map(str, arguments)]
    # A user's own command does not run with the peers' thread setting.
    inherited = {k: v for k, v in os.environ.items() if k != "OPENBLAS_NUM_THREADS"}
    return subprocess.Popen(command, env=inherited | environment, stderr=stderr)


def timed_command(*arguments: Any, **environment: str) -> dict[str, float]:
    """The seconds and peak GB of a `cdlkeras` command, start-up included."""
    start = time.perf_counter()
    peak = peak_until_exit(start_command(*arguments, **environment))
    return {"seconds": time.perf_counter() - start, "memory": peak}


def peak_until_exit(process: subprocess.Popen[Any]) -> float:
    """Wait for a process, which must succeed, and return its peak GB."""
    peak = _peak_memory(psutil.Process(process.pid), lambda: process.poll() is not None)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return peak


def _peak_memory(process: psutil.Process, done: Callable[[], bool]) -> float:
    peak = 0
    while not done():
        time.sleep(0.02)
        with suppress(psutil.Error, OSError, IndexError):
            peak = max(peak, process.memory_info().rss)
            # Linux also knows the peak between two looks.
            status = Path(f"/proc/{process.pid}/status").read_text()
            peak = max(peak, 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0]))
    return peak / 1e9


def seconds_of(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def race(rivals: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Each rival's median seconds. They take turns, so that a busy machine slows all alike."""
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds + 1):
        for name, rival in rivals.items():
            times[name].append(seconds_of(rival))
    return {name: sorted(own[1:])[rounds // 2] for name, own in times.items()}
