"""`cdlkeras serve`: one process, or several that share a port."""

import logging
import os
import re
import socket
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from cdlkeras.cli import supervision
from cdlkeras.cli.output import say
from cdlkeras.cli.own_code import import_modules
from cdlkeras.errors import CDLError, optional_module, require_count
from cdlkeras.serving.http.board import Board
from cdlkeras.serving.http.service import Service
from cdlkeras.storage.journal import journal_beside

_MOST_WORKERS = 256


def serve(options: Namespace) -> None:
    """Check the flags, take the port, and answer until a signal says to stop."""
    for name in ("uvicorn", "fastapi", "prometheus_client"):
        optional_module(name, "Serving", "serve")
    _complete(options)
    every = options.retrain_every and supervision.seconds_in(options.retrain_every)
    board = Board(options.workers)
    listener = _listener(options.host, options.port)
    _start_logging()

    def announce() -> None:
        host = f"[{options.host}]" if ":" in options.host else options.host
        port = listener.getsockname()[1]
        say(f"Serving {options.model} at http://{host}:{port}{options.prefix}/")
        if options.token:
            say(f"Changes go to {options.journal}")
        else:
            say("Changes are off. CDLKERAS_TOKEN turns them on.")
        if options.holdout:
            unrecorded = "" if options.token else " Without a token, nothing is recorded of them."
            say(f"{100 * options.holdout:g}% of the users get the popular list.{unrecorded}")
        if not options.private:  # a proxy's requests may look just like local ones
            say("Reads need no token. Behind a proxy, start with --private, or anyone can read.")

    with listener, ExitStack() as stack:
        if every:
            stack.enter_context(supervision.retraining(options, every))
        if options.workers == 1:
            work(options, listener, board, announce)
        else:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="cdlkeras-metrics-"))
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = folder
            supervision.run_workers(work, options, listener, board, announce)


def _complete(options: Namespace) -> None:
    """Check the flags, and fill in what follows from them and from the environment."""
    from cdlkeras.serving.http.guard import is_loopback  # it needs the extra

    require_count("--port", options.port, minimum=0, maximum=65_535)
    require_count("--workers", options.workers, maximum=_MOST_WORKERS)
    if not 0 <= options.holdout < 1:
        raise CDLError(f"--holdout must be a share below 1, such as 0.1; got {options.holdout:g}.")
    options.token = os.environ.get("CDLKERAS_TOKEN", "").strip()
    options.read_token = os.environ.get("CDLKERAS_READ_TOKEN", "").strip()
    where = "With --private" if options.private else f"On {options.host!r}"
    options.private |= not is_loopback(options.host)
    if options.private and not (options.token or options.read_token):
        raise CDLError(
            f"{where} every request needs a token. Set CDLKERAS_TOKEN, or CDLKERAS_READ_TOKEN."
        )
    if options.token and options.token == options.read_token:
        raise CDLError("CDLKERAS_READ_TOKEN is the token for changes too. Choose another.")
    if options.journal == "none" and options.token:
        raise CDLError("Changes need a journal. Leave out --journal none, or CDLKERAS_TOKEN.")
    options.journal = options.journal or str(journal_beside(options.model))
    options.prefix = f"/{options.prefix.strip('/')}".rstrip("/")
    if not re.fullmatch(r"(/[\w.~-]+)*", options.prefix, re.ASCII):
        raise CDLError(f"--prefix must be a plain path, such as /recs; got {options.prefix!r}.")
    options.cors_origin = [origin.rstrip("/") for origin in options.cors_origin or ()]
    for origin in options.cors_origin:
        if not re.fullmatch(r"\*|https?://[^/\s]+", origin):
            raise CDLError(f"--cors-origin must be like https://shop.example; got {origin!r}.")


def _listener(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        raise CDLError(
            f"Cannot listen on {host} port {port}: {error.strerror or error}. "
            "Choose another --host or --port."
        ) from None
    # Accepted sockets inherit this. Without it, a reply's body would wait for its header's receipt.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _start_logging() -> None:
    logging.basicConfig(format="%(message)s")
    log = logging.getLogger("cdlkeras")
    log.setLevel(logging.INFO)
    warnings.showwarning = lambda message, *_: log.warning("warning: %s", message)
    warnings.simplefilter("always", UserWarning)
    warnings.filterwarnings("ignore", r".* (users have no likes|item\(s\) have no word)")


def work(
    options: Namespace, listener: socket.socket, board: Board, ready: Callable[[], None]
) -> None:
    """Open the model and answer, until a signal says to stop."""
    import uvicorn

    from cdlkeras.serving.http.app import create_app

    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # A server encodes one item at a time. The GPU's memory is for the retraining beside it.
    os.environ.setdefault("CUDA_VISIBLE_DEVICES", "-1")
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    import_modules(options.imports)
    _start_logging()
    service = Service(
        Path(options.model),
        journal=None if options.journal == "none" else Path(options.journal),
        writable=bool(options.token),
        index=options.index,
        text_model=options.text_model_at,
        board=board,
        holdout=options.holdout,
    )
    app = create_app(
        service,
        options.token,
        options.private,
        options.allow_host or (),
        read_token=options.read_token,
        prefix=options.prefix,
        origins=options.cors_origin,
        access_log=options.access_log,
    )
    config = uvicorn.Config(
        app,
        log_level="warning",
        access_log=False,
        proxy_headers=False,
        timeout_graceful_shutdown=supervision.SECONDS_TO_FINISH,
    )
    with supervision.ending_in_time():
        ready()
        uvicorn.Server(config).run([listener])
