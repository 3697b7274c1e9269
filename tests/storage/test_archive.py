import json
import zipfile

import keras
import numpy as np
import pytest

import cdlkeras
from cdlkeras import CDLError, Dataset
from cdlkeras.storage import layout, weights_file
from tests.support import ROOT, ids_of, run_python, small_model

FIXTURES = ROOT / "tests" / "fixtures"
AWKWARD = ["007", "7", "a,b", "two\nlines", "Ключ", "日本", " ", "NA", "9" * 19]


def test_the_file_holds_everything(trained, model_path):
    loaded = keras.saving.load_model(model_path, safe_mode=True)
    pairs = zip(
        [*loaded.weights, *loaded.optimizer.variables],
        [*trained.weights, *trained.optimizer.variables],
        strict=True,
    )
    for ours, theirs in pairs:
        np.testing.assert_array_equal(ours.numpy(), theirs.numpy())
    assert loaded.recommend(["u0", "u9"]) == trained.recommend(["u0", "u9"])
    assert loaded.explain("u0", "b1") == trained.explain("u0", "b1")
    assert loaded.recommend_from_text("rye") == trained.recommend_from_text("rye")


def test_a_grown_model_is_saved_whole(model, tmp_path):
    model.add_items("loaf", "rye")
    model.update_user("baker", "loaf")
    model.save(tmp_path / "grown.keras")
    assert cdlkeras.load(tmp_path / "grown.keras").recommend("baker") == model.recommend("baker")


def test_awkward_ids_survive_in_an_ascii_locale(tmp_path):
    texts = [f"книга {n}" for n in range(len(AWKWARD))]
    model = small_model()
    data = Dataset.from_matrices(np.eye(9), texts=texts, user_ids=AWKWARD, item_ids=AWKWARD)
    model.fit(data, epochs=1, verbose=0)
    model.save(tmp_path / "ids.keras")
    script = (
        "import sys, json, cdlkeras, keras; keras.saving.load_model(sys.argv[1]).save(sys.argv[1]);"
        "data = cdlkeras.load(sys.argv[1]).data;"
        "print(json.dumps([list(data.user_ids), list(data.item_ids), data.content.titles]))"
    )
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    out, _ = run_python("-c", script, tmp_path / "ids.keras", **locale)
    assert json.loads(out) == [AWKWARD, AWKWARD, texts]


def rewritten(path, target, change):
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(target, "w") as copy:
        for name in source.namelist():
            copy.writestr(name, change(name, source.read(name)))
    return target


def test_a_newer_version_is_refused(model_path, tmp_path):
    def newer(_, content):
        return content.replace(b'"format_version": 5', b'"format_version": 99')

    path = rewritten(model_path, tmp_path / "new.keras", newer)
    for load in (cdlkeras.load, cdlkeras.Recommender.load, keras.saving.load_model):
        with pytest.raises(Exception, match=r"format version 99.*Upgrade"):
            load(path)


def test_a_pickle_in_the_file_is_never_run(tmp_path):
    np.savez(tmp_path / "evil.npz", **{"bag.data": np.array([print], object)})

    def pickled(name, content):
        return (tmp_path / "evil.npz").read_bytes() if name.endswith(".npz") else content

    path = rewritten(FIXTURES / "format1-sdae.keras", tmp_path / "evil.keras", pickled)
    with pytest.raises(CDLError, match="allow_pickle"):
        cdlkeras.load(path)
    with pytest.raises(CDLError, match="damaged"):
        cdlkeras.Recommender.load(path)


@pytest.mark.parametrize("load", [cdlkeras.load, cdlkeras.Recommender.load])
def test_damaged_files_are_refused(load, model_path, write, tmp_path):
    whole = model_path.read_bytes()
    flipped = whole[:50_000] + bytes([whole[50_000] ^ 1]) + whole[50_001:]
    for content in (whole[: len(whole) // 2], flipped, b""):
        with pytest.raises(CDLError, match="cut off, damaged"):
            load(write("bad.keras", content))
    with pytest.raises(CDLError, match="Check the path"):
        load(tmp_path / "absent.keras")
    keras.Sequential([keras.Input((1,)), keras.layers.Dense(1)]).save(tmp_path / "other.keras")
    with pytest.raises(CDLError, match="not a cdlkeras model"):
        load(tmp_path / "other.keras")


def test_a_failed_save_leaves_the_old_file_whole(trained, write, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(layout, "dataset_arrays", full_disk)
    path = write("model.keras", "old")
    with pytest.raises(OSError, match="No space"):
        trained.save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["sdae", "paper", "cnn", "rnn", "dense"])
def test_models_of_format_1_still_open_and_answer_alike(name, tmp_path):
    path = FIXTURES / f"format1-{name}.keras"
    again = tmp_path / "again.keras"
    expected = json.loads((FIXTURES / "format1-answers.json").read_text())[name]
    answers = cdlkeras.Recommender.load(path)
    answers.save(again)
    models = [cdlkeras.load(path), cdlkeras.load(again)]
    for model in (answers, *models):
        entries = model.recommend("u1", 3)
        assert ids_of(entries) == expected["items"]
        assert [item.score for item in entries] == pytest.approx(expected["scores"], abs=1e-5)
        assert [item.std for item in entries] == pytest.approx(expected["stds"], abs=1e-5)
        assert model.encode(**expected["content"])[0] == pytest.approx(expected["vector"], abs=1e-5)
    for model in models:
        assert int(model.optimizer.iterations) == expected["steps"]
        assert model.hyperparameters()["popularity"] == expected["popularity"]


@pytest.mark.parametrize("name", ["timed", "joined"])
def test_models_of_format_2_still_open_and_answer_alike(name):
    path = FIXTURES / f"format2-{name}.keras"
    expected = json.loads((FIXTURES / "format2-answers.json").read_text())[name]
    trainable = cdlkeras.load(path)
    for model in (cdlkeras.Recommender.load(path), trainable):
        for user, items in expected["lists"].items():
            actual = {item.item_id: item.score for item in model.recommend(user, 100)}
            assert (list(actual), actual) == (list(items), pytest.approx(items, abs=1e-4))
        assert model.encode(**expected["content"])[0] == pytest.approx(expected["vector"], abs=1e-5)
    assert int(trainable.optimizer.iterations) == expected["steps"]


def test_a_large_model_is_mapped_and_changes_leave_its_file_alone(trained, tmp_path, monkeypatch):
    monkeypatch.setattr(weights_file, "MAPPED_FROM_BYTES", 1)
    path = tmp_path / "m.keras"
    trained.save(path)
    before = path.read_bytes()
    answers = cdlkeras.Recommender.load(path)
    with answers.reading() as state:
        for array in (
            state.items.factors.array,
            state.items.ranked.array,
            state.users.history.entries([0])[1],
        ):
            assert not array.flags.writeable
        assert not state.items.ranked.array.ctypes.data % 64
    expected = {item.item_id: item.score for item in trained.recommend("u1")}
    for model in (answers, cdlkeras.load(path)):
        assert {x.item_id: x.score for x in model.recommend("u1")} == pytest.approx(expected)
    answers.update_items(["b1", "new"], ["owls", "rye"])
    answers.update_user("u1", "new")
    answers.remove_users("u2")
    assert path.read_bytes() == before
    entries = answers.recommend("u1")
    answers.save(path)
    assert answers.recommend("u1") == entries
    assert ids_of(cdlkeras.Recommender.load(path).recommend("u1")) == ids_of(entries)

    path.with_name("bad.keras").write_bytes(
        before[:50_000] + bytes([before[50_000] ^ 1]) + before[50_001:]
    )
    with pytest.raises(CDLError, match="damaged"):
        cdlkeras.Recommender.load(path.with_name("bad.keras"))
