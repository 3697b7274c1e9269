"""Runs every Python and shell block of the manual, a page at a time, as a reader would."""

import contextlib
import io
import os
import re
import runpy
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import cdlkeras
from tests import needs
from tests.serving.proxy import free_port
from tests.support import ROOT

BLOCK = re.compile(r"(?:<!-- ([^\n]*) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MANUALS_PORT = "8000"


def is_to_run(block):
    comment, language, _ = block.groups("")
    return language in ("python", "sh") and not re.match(r"not run: \w", comment)


def blocks_of(page):
    return list(BLOCK.finditer(page.read_text("utf-8")))


class Reader:
    """One reader's terminal and Python session, in a folder of their own."""

    def __init__(self, folder):
        self.folder = folder
        self.names = {"__name__": "__main__"}
        self.port = str(free_port())
        self.sessions = []

    def python(self, code):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, "a block", "exec"), self.names)
        return printed.getvalue()

    def sh(self, code):
        """Variables last from block to block, and so does whatever runs in the background."""
        if "curl" in code:
            needs.program("curl")
        script = f"touch .env; source .env\n{code}\nexport -p > .env"
        environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "PYTHONPATH": str(Path(cdlkeras.__file__).parent.parent),
            "PYTHONUNBUFFERED": "1",
            "no_proxy": "localhost",
        }
        log = self.folder / f".printed-{len(self.sessions)}"
        with log.open("w") as file:
            command = ["bash", "-e", "-c", script.replace(MANUALS_PORT, self.port)]
            self.sessions.append(
                subprocess.Popen(
                    command, env=environment, stdout=file, stderr=file, start_new_session=True
                )
            )
        assert self.sessions[-1].wait(300) == 0, log.read_text()
        printed = log.read_text().replace(self.port, MANUALS_PORT)
        assert '{"detail"' not in printed  # curl succeeds even if the server refuses
        return printed

    def close(self):
        for session in self.sessions:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(session.pid, signal.SIGKILL)


@pytest.fixture(scope="module")
def shop_folder(tmp_path_factory):
    """The files that the first tutorial leaves, with which the guides start."""
    folder = tmp_path_factory.mktemp("manual")
    with contextlib.chdir(folder):
        runpy.run_path(str(ROOT / "examples" / "shop" / "make_export.py"))
        model = cdlkeras.CDL(32)
        model.fit(cdlkeras.Dataset.from_files("orders.csv", "products.csv"), verbose=0)
        model.save("model.keras")
    return folder


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(map(is_to_run, blocks_of(page)))],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_a_page_works_word_for_word(page, tmp_path, monkeypatch, request):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    if page.parent.name != "tutorials":
        shutil.copytree(request.getfixturevalue("shop_folder"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    printed = ""

    def run(block):
        nonlocal printed
        comment, language, text = block.groups("")
        if is_to_run(block):
            printed = getattr(reader, language)(text)
        elif comment == "output" and "CDLKERAS_RECORD" in os.environ:
            return f"<!-- output -->\n```text\n{printed.strip()}\n```"
        elif comment == "output":
            assert len(printed.split()) == pytest.approx(len(text.split()), rel=0.5), printed
        return block[0]

    with contextlib.closing(Reader(tmp_path)) as reader:
        recorded = BLOCK.sub(run, page.read_text("utf-8"))
    if "CDLKERAS_RECORD" in os.environ:
        page.write_text(recorded, "utf-8")


def test_every_block_says_its_language():
    for page in PAGES:
        fences = re.findall(r"^\s*```(.*)", page.read_text("utf-8"), re.MULTILINE)
        assert set(fences[::2]) <= {"python", "sh", "text", "nginx", "yaml"}, page


def test_what_is_generated_is_up_to_date():
    for page, text in runpy.run_path(str(ROOT / "docs" / "generate.py"))["pages"]().items():
        assert page.read_text("utf-8") == text, "Run python docs/generate.py"
