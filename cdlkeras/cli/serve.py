"""`cdlkeras serve`."""

import logging
import os
import socket
import warnings
from argparse import Namespace
from pathlib import Path

from cdlkeras.cli.output import say
from cdlkeras.errors import CDLError, optional_module, require_count
from cdlkeras.recommending.journal import journal_beside
from cdlkeras.serving.http.service import Service


def serve(options: Namespace) -> None:
    uvicorn, _ = (optional_module(name, "Serving", "serve") for name in ("uvicorn", "fastapi"))
    from cdlkeras.serving.http import app, guard  # they need the extra

    require_count("--port", options.port, minimum=0, maximum=65_535)
    token, private = (
        os.environ.get("CDLKERAS_TOKEN", "").strip(),
        not guard.is_loopback(options.host),
    )
    if private and not token:
        raise CDLError(f"On {options.host!r} every request needs a token. Set CDLKERAS_TOKEN.")
    os.environ["KERAS_BACKEND"] = "tensorflow"
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    logging.basicConfig(format="%(message)s")
    logging.getLogger("cdlkeras").setLevel(logging.INFO)
    warnings.filterwarnings("ignore", r".* (users have no likes|item\(s\) have no word)")

    journal = Path(options.journal or journal_beside(options.model))
    service = Service(
        Path(options.model), journal, bool(token), options.index, options.text_model_at
    )
    application = app.create_app(service, token, private, options.allow_host or ())
    family = socket.AF_INET6 if ":" in options.host else socket.AF_INET
    try:
        listener = socket.create_server((options.host, options.port), family=family, backlog=2048)
    except OSError as error:
        raise CDLError(
            f"Cannot listen on {options.host} port {options.port}: {error.strerror or error}. "
            "Choose another --host or --port."
        ) from None
    # Accepted sockets inherit this. Without it, a reply's body would wait for its header's receipt.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    host = f"[{options.host}]" if ":" in options.host else options.host
    say(f"Serving {options.model} at http://{host}:{listener.getsockname()[1]}/")
    say(f"Changes go to {journal}" if token else "Changes are off. CDLKERAS_TOKEN turns them on.")
    config = uvicorn.Config(application, log_level="warning", access_log=False, proxy_headers=False)
    uvicorn.Server(config).run([listener])
