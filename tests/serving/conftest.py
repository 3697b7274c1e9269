import re
import shutil
from contextlib import ExitStack

import httpx
import pytest

from tests.support import start_python

TOKEN = "a test token"


@pytest.fixture
def served_path(model_path, tmp_path):
    return shutil.copy(model_path, tmp_path / "served.keras")


@pytest.fixture
def start(served_path):
    """Starts `cdlkeras serve` on a free loopback port. Gives a client, with the process."""
    with ExitStack() as stack:

        def start(*flags, token=TOKEN):
            command = ("-m", "cdlkeras", "serve", served_path, "--port", 0, *flags)
            process = stack.enter_context(start_python(*command, CDLKERAS_TOKEN=token))
            stack.callback(process.kill)
            url = next(
                found[0] for line in process.stderr if (found := re.search(r"http\S+", line))
            )
            headers = {"Authorization": f"Bearer {token}"} if token else {}
            client = httpx.Client(base_url=url, headers=headers, timeout=60, trust_env=False)
            stack.callback(client.close)
            client.process = process
            return client

        yield start
