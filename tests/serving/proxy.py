"""A real nginx, set up as the manual says."""

import re
import socket
import subprocess
import time
from contextlib import contextmanager

from tests import needs
from tests.support import ROOT


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def nginx_before(server_port, address, folder):
    nginx = needs.program("nginx")
    manual = (ROOT / "docs" / "going-live.md").read_text()
    recipe = re.search(r"```nginx\n(.*?)```", manual, re.DOTALL)[1]
    recipe = recipe.replace("127.0.0.1:8000", f"127.0.0.1:{server_port}")
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    folders = "".join(f"{kind}_temp_path {folder};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; events {{}}"
        f"http {{ access_log off; {folders} server {{ listen {address}; {recipe} }} }}"
    )
    with subprocess.Popen([nginx, "-e", "stderr", "-c", folder / "nginx.conf"]) as process:
        try:
            while process.poll() is None and not (folder / "pid").exists():  # it listens by then
                time.sleep(0.02)
            yield
        finally:
            process.kill()
