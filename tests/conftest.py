import os
import re
import shutil
import signal
from contextlib import ExitStack
from pathlib import Path

import httpx
import keras
import pytest

import cdlkeras
from cdlkeras.als import batched
from cdlkeras.backends import backend
from cdlkeras.cli.main import main
from tests import needs, support


def pytest_configure(config):
    config.pluginmanager.register(needs)


@pytest.fixture(autouse=True)
def seeded():
    """A layer's starting weights must not depend on which tests ran before."""
    keras.utils.set_random_seed(0)


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    os.environ["CDLKERAS_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Takes the paths that an accelerator would take, with batches that suit a CPU."""
    monkeypatch.setattr(backend, "has_accelerator", lambda: True)
    monkeypatch.setattr(batched, "_BATCH_FLOATS", 1 << 14)


@pytest.fixture(scope="session")
def data():
    return support.catalogue()


@pytest.fixture(scope="session")
def split(data):
    return data.split(0.2)


@pytest.fixture(scope="session")
def trained(split):
    """Shared between tests: use `model` to change one."""
    model = support.small_model(calibrate=True)
    model.fit(split[0], epochs=4, verbose=0)
    return model


@pytest.fixture(scope="session")
def model_path(trained, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.keras"
    trained.save(path)
    return path


@pytest.fixture(scope="session")
def plain(split):
    """The same without a calibration, so that a score is u·v."""
    model = support.small_model()
    model.fit(split[0], epochs=4, verbose=0)
    return model


@pytest.fixture(scope="session")
def plain_path(plain, tmp_path_factory):
    path = tmp_path_factory.mktemp("plain") / "model.keras"
    plain.save(path)
    return path


@pytest.fixture(scope="session")
def shop():
    return support.generated_shop()


@pytest.fixture(scope="session")
def shop_model(shop):
    model = cdlkeras.CDL(24)
    model.fit(cdlkeras.Dataset.from_files(*shop), verbose=0)
    return model


@pytest.fixture
def shop_path(shop_model, tmp_path):
    shop_model.save(tmp_path / "shop.keras")
    return tmp_path / "shop.keras"


@pytest.fixture
def model(model_path):
    return cdlkeras.load(model_path)


@pytest.fixture
def answers(model_path):
    return cdlkeras.Recommender.load(model_path)


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def interruptible():
    """A shell's background job ignores Ctrl-C, and would pass that on to its children."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("CDLKERAS_DATA"):
        needs.skip_without("CDLKERAS_DATA")
    return Path(os.environ["CDLKERAS_DATA"])


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        code = main(list(map(str, arguments)))
        out, err = capsys.readouterr()
        assert code == status, err
        return err if status else out

    return run


@pytest.fixture
def served_path(model_path, tmp_path):
    return shutil.copy(model_path, tmp_path / "served.keras")


@pytest.fixture
def start(served_path):
    """Starts `cdlkeras serve` on a free loopback port. Gives a client, with the process."""
    with ExitStack() as stack:

        def start(*flags, token=support.TOKEN):
            command = ("-m", "cdlkeras", "serve", served_path, "--port", 0, *flags)
            process = stack.enter_context(support.start_python(*command, CDLKERAS_TOKEN=token))
            stack.callback(process.kill)
            url = next(
                address[0] for line in process.stderr if (address := re.search(r"http\S+", line))
            )
            headers = {"Authorization": f"Bearer {token}"} if token else {}
            client = httpx.Client(
                base_url=url, headers=headers, timeout=support.PATIENCE, trust_env=False
            )
            stack.callback(client.close)
            client.process = process
            return client

        yield start


_BROWSERS_PATIENCE = 200_000  # milliseconds


@pytest.fixture
def page():
    """A tab of a real browser: Chromium, or Firefox with CDLKERAS_BROWSER=firefox."""
    from playwright.sync_api import expect, sync_playwright

    with sync_playwright() as playwright:
        if os.environ.get("CDLKERAS_BROWSER") == "firefox":
            firefox = needs.program("firefox-esr", "firefox")
            browser = playwright.firefox.launch(channel="moz-firefox", executable_path=firefox)
        else:
            chromium = needs.program("chromium", "google-chrome")
            browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        expect.set_options(timeout=_BROWSERS_PATIENCE)
        tab = browser.new_page()
        tab.set_default_timeout(_BROWSERS_PATIENCE)
        yield tab
        browser.close()
