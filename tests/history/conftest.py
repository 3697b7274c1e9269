import shutil

import pytest


@pytest.fixture
def path(plain_path, tmp_path):
    return shutil.copy(plain_path, tmp_path / "m.keras")
