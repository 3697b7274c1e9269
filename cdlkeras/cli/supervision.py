"""The server's other processes, its workers and its retraining, none of which outlives it."""

import logging
import multiprocessing
import multiprocessing.connection
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from cdlkeras.cli.quiet import BLAS_THREADS, OUR_THREADS
from cdlkeras.errors import CDLError
from cdlkeras.serving.http.board import Board
from cdlkeras.storage.beside import FAILED, RetrainingNote
from cdlkeras.system import PARENT_VARIABLE, end_with_parent

SECONDS_TO_FINISH = 5  # for the requests that are under way
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
_SECONDS_TO_RETRY = 3600
_log = logging.getLogger("cdlkeras")

Work = Callable[[Namespace, socket.socket, Board, Callable[[], None]], None]


def seconds_in(text: str) -> float:
    """Read a time such as 24h."""
    match = re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?([smhd])", text.strip().lower())
    if not (match and float(match[1])):
        raise CDLError(f"--retrain-every must be like 24h, 90m or 7d; got {text!r}.")
    return float(match[1]) * _UNITS[match[2]]


@contextmanager
def ending_in_time() -> Iterator[None]:
    """Let SIGTERM end the block as a success, and no stuck thread hold the process after."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    try:
        yield
    finally:
        timer = threading.Timer(SECONDS_TO_FINISH + 3, os._exit, [0])
        timer.daemon = True
        timer.start()


def _worker(
    work: Work, options: Namespace, listener: socket.socket, board: Board, number: int, pipe: Any
) -> None:
    """Be one worker. It sends None through the pipe when it is ready, or else why it is not."""
    board.worker = number
    end_with_parent(os.getppid())
    try:
        with suppress(KeyboardInterrupt):
            work(options, listener, board, lambda: pipe.send(None))
    except (CDLError, OSError) as error:
        pipe.send(str(error))


def run_workers(
    work: Work, options: Namespace, listener: socket.socket, board: Board, ready: Callable[[], None]
) -> None:
    """Run the workers, and replace any that dies. One that cannot start at first stops all."""
    context = multiprocessing.get_context("spawn")
    workers: dict[int, Any] = {}

    def start(number: int) -> Any:
        reading_end, writing_end = context.Pipe(duplex=False)
        arguments = (work, options, listener, board, number, writing_end)
        workers[number] = context.Process(target=_worker, args=arguments)
        workers[number].start()
        return reading_end

    def replace_dead_workers() -> None:
        for number, worker in list(workers.items()):
            if not worker.is_alive():
                _log.warning("A worker ended with %s. Starting another.", worker.exitcode)
                failure = _failure_to_start(start(number))
                if failure:
                    _log.error(failure)

    with ending_in_time():
        try:
            pipes = [start(number) for number in range(options.workers)]
            for pipe in pipes:
                failure = _failure_to_start(pipe)
                if failure:
                    raise CDLError(failure)
            ready()
            while True:
                multiprocessing.connection.wait([worker.sentinel for worker in workers.values()])
                time.sleep(1)
                replace_dead_workers()
        finally:
            _stop(list(workers.values()))


def _failure_to_start(pipe: Any) -> str | None:
    """Wait until a worker is ready, or return why it is not."""
    with pipe, suppress(EOFError):
        return pipe.recv()
    return "A worker died as it started. Is there enough memory?"


def _stop(workers: list[Any]) -> None:
    """Ask the workers to finish, and kill those that take too long."""
    deadline = time.monotonic() + SECONDS_TO_FINISH + 2
    for worker in workers:
        worker.terminate()
    for worker in workers:
        worker.join(max(deadline - time.monotonic(), 0))
        worker.kill()


def _start_retraining(options: Namespace, inherited: dict[str, str]) -> subprocess.Popen[bytes]:
    """Start `cdlkeras retrain`, with all the cores but a low priority."""
    command = [sys.executable, "-m", "cdlkeras", "retrain", os.path.abspath(options.model)]
    command += ["--journal", options.journal if os.path.exists(options.journal) else "none"]
    if options.text_model_at:
        command += ["--text-model", options.text_model_at]
    command += [f"--import={name}" for name in options.imports or ()]

    thread_limits = {*BLAS_THREADS, OUR_THREADS} if OUR_THREADS in inherited else ()
    environment = {name: value for name, value in inherited.items() if name not in thread_limits}
    environment[PARENT_VARIABLE] = str(os.getpid())
    child = subprocess.Popen(command, env=environment)
    with suppress(psutil.Error, ValueError):
        psutil.Process(child.pid).nice(10)  # requests go first
    return child


@contextmanager
def retraining(options: Namespace, every: float) -> Iterator[None]:
    """Within the block, a child retrains the model whenever its file is `every` seconds old."""
    stop = threading.Event()
    environment = dict(os.environ)  # before the server hides the GPU from itself
    child: subprocess.Popen[bytes] | None = None

    def retrain() -> None:
        nonlocal child
        _log.info("Retraining %s", options.model)
        child = _start_retraining(options, environment)
        status = child.wait()
        if status and not stop.is_set():
            note = RetrainingNote(options.model)
            if note.written() is None:  # it failed before it could say so
                note.write(FAILED)
            _log.error("Retraining failed with status %s. The old model goes on.", status)

    def schedule() -> None:
        earliest = 0.0
        while not stop.wait(min(every, 1)):
            with suppress(OSError):
                due = os.path.getmtime(options.model) + every
                if time.time() >= max(due, earliest):
                    retrain()
                    earliest = time.time() + min(every, _SECONDS_TO_RETRY)

    threading.Thread(target=schedule, daemon=True).start()
    try:
        yield
    finally:
        stop.set()
        if child:
            child.kill()  # it resumes from its backup
