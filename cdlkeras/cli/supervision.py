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
from cdlkeras.system import PARENT_VARIABLE, end_with_parent

SECONDS_TO_FINISH = 5  # for the requests that are under way
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
_SECONDS_TO_RETRY = 3600
_log = logging.getLogger("cdlkeras")

Work = Callable[[Namespace, socket.socket, Board, Callable[[], None]], None]


def seconds_in(text: str) -> float:
    found = re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?([smhd])", text.strip().lower())
    if not (found and float(found[1])):
        raise CDLError(f"--retrain-every must be like 24h, 90m or 7d; got {text!r}.")
    return float(found[1]) * _UNITS[found[2]]


@contextmanager
def ending_in_time() -> Iterator[None]:
    """SIGTERM ends the block as a success. After it, no stuck thread holds the process for long."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    try:
        yield
    finally:
        (timer := threading.Timer(SECONDS_TO_FINISH + 3, os._exit, [0])).daemon = True
        timer.start()


def _worker(
    work: Work, options: Namespace, listener: socket.socket, board: Board, number: int, pipe: Any
) -> None:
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
    """A worker that dies is replaced. One that cannot start at first stops the server."""
    context, workers = multiprocessing.get_context("spawn"), dict[int, Any]()

    def start(number: int) -> Any:
        ours, theirs = context.Pipe(duplex=False)
        arguments = work, options, listener, board, number, theirs
        workers[number] = context.Process(target=_worker, args=arguments)
        workers[number].start()
        return ours

    def failure(pipe: Any) -> str | None:
        with pipe, suppress(EOFError):
            return pipe.recv()
        return "A worker died as it started. Is there enough memory?"

    with ending_in_time():
        try:
            for pipe in [start(number) for number in range(options.workers)]:
                if message := failure(pipe):
                    raise CDLError(message)
            ready()
            while multiprocessing.connection.wait([own.sentinel for own in workers.values()]):
                time.sleep(1)
                for number, own in list(workers.items()):
                    if not own.is_alive():
                        _log.warning("A worker ended with %s. Starting another.", own.exitcode)
                        if message := failure(start(number)):
                            _log.error(message)
        finally:
            deadline = time.monotonic() + SECONDS_TO_FINISH + 2
            for own in workers.values():
                own.terminate()
            for own in workers.values():
                own.join(max(deadline - time.monotonic(), 0))
                own.kill()


@contextmanager
def retraining(options: Namespace, every: float, board: Board) -> Iterator[None]:
    """Within the block, a child retrains the model whenever its file is `every` seconds old."""
    ours = {*BLAS_THREADS, OUR_THREADS} if OUR_THREADS in os.environ else ()
    environment = {name: value for name, value in os.environ.items() if name not in ours}
    stop, children = threading.Event(), list[subprocess.Popen[bytes]]()

    def run() -> None:
        command = [sys.executable, "-m", "cdlkeras", "retrain", os.path.abspath(options.model)]
        command += ["--journal", options.journal if os.path.exists(options.journal) else "none"]
        command += ["--text-model", options.text_model_at] if options.text_model_at else []
        command += [f"--import={name}" for name in options.imports or ()]
        _log.info("Retraining %s", options.model)
        children[:] = [
            subprocess.Popen(command, env=environment | {PARENT_VARIABLE: str(os.getpid())})
        ]
        with suppress(psutil.Error, ValueError):
            psutil.Process(children[0].pid).nice(10)  # requests go first
        board.retrain_failed.value = failed = bool(children[0].wait())
        if failed and not stop.is_set():
            _log.error(
                "Retraining failed with status %s. The old model goes on.", children[0].returncode
            )

    def schedule() -> None:
        earliest = 0.0
        while not stop.wait(min(every, 1)):
            with suppress(OSError):
                if time.time() >= max(os.path.getmtime(options.model) + every, earliest):
                    run()
                    earliest = time.time() + min(every, _SECONDS_TO_RETRY)

    threading.Thread(target=schedule, daemon=True).start()
    try:
        yield
    finally:
        stop.set()
        for child in children:
            child.kill()  # it resumes from its backup
