"""A release's backup is restored whole, and a model from its parts gives what it gave."""

import json

import keras
import numpy as np
import pytest

import cdlkeras
from tests.released.backup import inputs_of_parts
from tests.released.test_models import FIXTURES, assert_answers


@pytest.fixture(params=["0.4.0", "0.5.0"])
def release(request):
    return FIXTURES / f"release-{request.param}"


def expected(release, name):
    return json.loads((release / "more-answers.json").read_text())[name]


def test_a_backup_brings_back_the_model_its_journal_and_its_copy_for_rollback(
    release, run, tmp_path
):
    path = tmp_path / "shop.keras"
    run("restore", release / "backup", path)
    assert_answers(cdlkeras.Recommender.load(path, journal=True), expected(release, "backup"))
    before_retraining = json.loads((release / "answers.json").read_text())["shop"]
    assert_answers(cdlkeras.Recommender.load(tmp_path / "shop.previous.keras"), before_retraining)


def test_a_model_from_the_parts_opens_with_u_and_v(release):
    model = keras.saving.load_model(release / "parts" / "model.keras")
    outputs = model.predict(inputs_of_parts()[1], verbose=0)
    for ours, recorded in zip(outputs, expected(release, "parts"), strict=True):
        np.testing.assert_allclose(ours, recorded, atol=1e-4)
