"""A release's backup is restored whole, and a model from its parts gives what it gave."""

import json

import keras
import numpy as np

import cdlkeras
from tests.released.backup import inputs_of_parts
from tests.released.test_models import FIXTURES, assert_answers

RELEASE = FIXTURES / "release-0.4.0"
EXPECTED = json.loads((RELEASE / "more-answers.json").read_text())


def test_a_backup_brings_back_the_model_its_journal_and_its_copy_for_rollback(run, tmp_path):
    path = tmp_path / "shop.keras"
    run("restore", RELEASE / "backup", path)
    assert_answers(cdlkeras.Recommender.load(path, journal=True), EXPECTED["backup"])
    before_retraining = json.loads((RELEASE / "answers.json").read_text())["shop"]
    assert_answers(cdlkeras.Recommender.load(tmp_path / "shop.previous.keras"), before_retraining)


def test_a_model_from_the_parts_opens_with_u_and_v():
    model = keras.saving.load_model(RELEASE / "parts" / "model.keras")
    outputs = model.predict(inputs_of_parts()[1], verbose=0)
    for ours, recorded in zip(outputs, EXPECTED["parts"], strict=True):
        np.testing.assert_allclose(ours, recorded, atol=1e-4)
