"""Each release's own models, weights and journal open whole, and answer as they did."""

import json
import shutil

import pytest

import cdlkeras
from cdlkeras.storage.journal import Journal
from tests.released.models import answers_of
from tests.support import ROOT, assert_solved

FIXTURES = ROOT / "tests" / "fixtures"
RELEASES = ("0.3.0", "0.4.0", "0.5.0")
MODELS = [
    (release, path.stem)
    for release in RELEASES
    for path in sorted((FIXTURES / f"release-{release}").glob("*.keras"))
]


@pytest.fixture
def folder(request, tmp_path):
    return shutil.copytree(FIXTURES / f"release-{request.param}", tmp_path / "release")


def recorded(folder, name):
    return json.loads((folder / "answers.json").read_text())[name]


def assert_answers(model, expected):
    answers = answers_of(model)
    for name in ("users", "items"):
        assert answers[name] == expected[name]
    for name in ("scores", "stds", "code"):
        assert answers[name] == pytest.approx(expected[name], abs=1e-4)


@pytest.mark.parametrize(("folder", "name"), MODELS, indirect=["folder"])
def test_a_model_answers_as_it_did_also_once_saved_again(folder, name):
    expected = recorded(folder, name)
    recommender = cdlkeras.Recommender.load(folder / f"{name}.keras")
    model = cdlkeras.load(folder / f"{name}.keras")
    assert_answers(recommender, expected)
    assert_answers(model, expected)
    assert int(model.optimizer.iterations) == expected["steps"]

    recommender.save(folder / "from-recommender.keras")
    model.save(folder / "from-model.keras")
    assert_answers(cdlkeras.load(folder / "from-recommender.keras"), expected)
    assert_answers(cdlkeras.load(folder / "from-model.keras"), expected)


@pytest.mark.parametrize("folder", RELEASES, indirect=True)
def test_a_model_trains_on(folder):
    model = cdlkeras.load(folder / "timed.keras")
    model.fit(model.data, epochs=1, verbose=0)
    assert int(model.optimizer.iterations) > recorded(folder, "timed")["steps"]
    assert_solved(model)


@pytest.mark.parametrize("folder", RELEASES, indirect=True)
def test_weights_alone_restore_a_model(folder):
    saved = cdlkeras.load(folder / "timed.keras")
    model = cdlkeras.CDL.from_config(saved.get_config())
    model.build_from_config(saved.get_build_config())
    model.load_weights(folder / "timed.weights.h5")
    assert_answers(model, recorded(folder, "timed"))


@pytest.mark.parametrize("folder", RELEASES, indirect=True)
def test_the_journal_is_taken_in(folder):
    recommender = cdlkeras.Recommender.load(folder / "timed.keras", journal=True)
    assert_answers(recommender, recorded(folder, "journal"))


@pytest.mark.parametrize("folder", RELEASES[2:], indirect=True)
def test_a_holdouts_record_is_read(folder):
    rows = Journal(folder / "timed.keras.journal").outcomes()
    assert [(row.user, row.likes, row.value) for row in rows] == [("u1", 1, 4.5), (None, 1, 0)]
