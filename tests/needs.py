"""What some tests need of the machine. Without it they skip, unless CI has promised it.

CI sets CDLKERAS_MAY_LACK to the names of what it could not get. Any other skip then fails.
"""

import importlib.util
import os
import shutil

import pytest

MAY_LACK = "CDLKERAS_MAY_LACK"


def skip_without(name):
    pytest.skip(f"needs {name}")


def package(name, known_as=None):
    """Skip the test, unless a package that an extra brings is installed."""
    if not importlib.util.find_spec(name):
        skip_without(known_as or name)


def module(name, known_as=None):
    """Import a module that an extra brings, or skip the test."""
    package(name, known_as)
    return importlib.import_module(name)


def program(name, *other_names):
    """Return the path of a program, or skip the test."""
    for candidate in (name, *other_names):
        path = shutil.which(candidate)
        if path:
            return path
    return skip_without(name)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _failed_if_unexcused((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _failed_if_unexcused((yield))


def _failed_if_unexcused(report):
    """Turn a skipped test or module into a failure, if CI should have been able to run it."""
    if not report.skipped or hasattr(report, "wasxfail") or MAY_LACK not in os.environ:
        return report
    reason = report.longrepr[2].removeprefix("Skipped: ")
    excuses = [f"needs {name}" for name in os.environ[MAY_LACK].split()]
    if reason not in excuses:
        report.outcome = "failed"
        report.longrepr = f"Skipped, which {MAY_LACK} does not allow: {reason}"
    return report
