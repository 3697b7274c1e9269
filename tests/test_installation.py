"""The tests run against the installed package, and CI lets no test go missing."""

import os
import sys
from importlib import metadata
from pathlib import Path

import pytest

import cdlkeras
from tests.support import ROOT, finish, run_python, start_python

INSTALLED = Path(cdlkeras.__file__).parent


def files_in(package):
    paths = [path for path in package.rglob("*") if "__pycache__" not in path.parts]
    return {path.relative_to(package): path.read_bytes() for path in paths if path.is_file()}


def test_the_installed_package_is_this_checkouts():
    installed = files_in(INSTALLED)
    source = files_in(ROOT / "cdlkeras")
    differing = [str(name) for name in source if installed.get(name) != source[name]]
    assert Path("serving/http/page/page.js") in source
    assert not differing, "Install again, or use `pip install -e` while you change the code."


def test_an_installed_wheel_is_not_shadowed_by_the_checkout():
    site_packages = [path for path in sys.path if Path(path).name == "site-packages"]
    wheels = metadata.distributions(name="cdlkeras", path=site_packages)
    copies = [Path(wheel.locate_file("cdlkeras")) for wheel in wheels]
    expected = next((copy for copy in copies if copy.is_dir()), ROOT / "cdlkeras")
    printed, _ = run_python("-c", "import cdlkeras; print(cdlkeras.__file__)")
    assert INSTALLED.resolve() == expected.resolve()
    assert Path(printed.strip()).parent == INSTALLED


@pytest.mark.parametrize(("may_lack", "outcome"), [("nginx", "1 skipped"), ("dot", "1 failed")])
def test_ci_fails_a_skip_that_it_did_not_announce(may_lack, outcome, write, tmp_path):
    write("test_proxy.py", "from tests import needs\ndef test(): needs.skip_without('nginx')")
    process = start_python(
        *("-m", "pytest", "-q", "-p", "tests.needs", "-p", "no:cacheprovider", "test_proxy.py"),
        cwd=tmp_path,
        PYTHONPATH=os.fspath(ROOT),
        PYTEST_DISABLE_PLUGIN_AUTOLOAD="1",
        CDLKERAS_MAY_LACK=may_lack,
    )
    printed, _ = finish(process, status=int("failed" in outcome))
    assert outcome in printed
