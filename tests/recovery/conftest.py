import shutil

import pytest

from tests.serving.test_http import KEY, in_process
from tests.support import small_model, stream_of_likes


@pytest.fixture(scope="package")
def timed_path(tmp_path_factory):
    model = small_model()
    model.fit(stream_of_likes(), epochs=1, verbose=0)
    path = tmp_path_factory.mktemp("timed") / "model.keras"
    model.save(path)
    return path


@pytest.fixture
def path(timed_path, tmp_path):
    (tmp_path / "shop").mkdir()
    return tmp_path / "shop" / shutil.copy(timed_path, tmp_path / "shop" / "model.keras").name


@pytest.fixture
def client(path):
    with in_process(path) as client:
        client.headers.update(KEY)
        yield client
