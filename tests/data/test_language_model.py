"""With real models from the hub. Skipped without the extra "text", or without the hub."""

import sys

import numpy as np
import pytest
from fastapi.testclient import TestClient

import cdlkeras
from cdlkeras import CDLError, Dataset, Recommender
from cdlkeras.cli.main import main
from cdlkeras.data.text import language_model
from cdlkeras.data.text.language_model import TextModel
from cdlkeras.serving.http.app import create_app
from cdlkeras.serving.http.service import Service
from tests.support import ids_of, run_python, small_model

ENGLISH = "sentence-transformers/all-MiniLM-L6-v2"
MULTILINGUAL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"


def reached(name):
    pytest.importorskip("sentence_transformers")
    hub = pytest.importorskip("huggingface_hub")
    try:
        hub.hf_hub_download(name, "config.json")
    except OSError:
        pytest.skip("the hub cannot be reached")
    return name


@pytest.fixture(scope="module")
def path(split, tmp_path_factory):
    model = small_model(factors=32, text_model=reached(ENGLISH))
    model.fit(split[0], epochs=2, verbose=0)
    model.save(path := tmp_path_factory.mktemp("text") / "model.keras")
    return path


def about(found, *words):
    return all(any(word in item.title.lower() for word in words) for item in found)


def test_raw_text_works_everywhere_even_with_no_known_word(path, tmp_path):
    sky = "astronomy galaxies telescopes comets nebulae eclipses planets quasars meteors".split()  # noqa: SIM905
    answers, model = Recommender.load(path), cdlkeras.load(path)
    for either in (answers, model):
        assert about(either.recommend_from_text("stargazing", 3), *sky)
        either.add_items("new", "Jupiter's moons")
        assert about(either.similar_items("new", 3), *sky)
    likes, items = (
        {"user": ["eve"], "item": ["later"]},
        {"item": ["later"], "title": ["Supernovas"]},
    )
    model.fit(Dataset.from_files(likes, items), epochs=1, verbose=0)
    assert about(model.recommend("eve", 3, exclude="new"), *sky)
    assert answers.explain("u1", answers.recommend("u1", 1)[0].item_id).words

    client = TestClient(
        create_app(Service(path, tmp_path / "journal", True), "t"),
        headers={"Authorization": "Bearer t"},
    )
    assert client.put("/items/new", json={"text": "Jupiter's moons"}).json()["placed"]
    found = client.get("/items/new/similar?k=3").json()["items"]
    assert [entry["item_id"] for entry in found] == ids_of(answers.similar_items("new", 3))


def test_only_changed_texts_are_embedded_again(path, split, monkeypatch):
    model, embedded, encode = TextModel.named(ENGLISH), [], language_model._encode
    monkeypatch.setattr(language_model, "_encode", lambda *x: embedded.extend(x[1]) or encode(*x))
    vectors = model.embed([*split[0].content.titles, "<b>A new</b> title", ""])
    assert embedded == ["A new title"]
    np.testing.assert_array_equal(vectors[:200], Recommender.load(path).data.content.vectors)
    assert not vectors[-1].any()


def test_known_users_need_no_text_model(path):
    script = (
        "import sys, cdlkeras; a = cdlkeras.Recommender.load(sys.argv[1]); "
        "a.update_user('u1', 'b1');"
        "a.explain('u1', a.recommend('u1')[0].item_id); a.similar_items('b1');"
        "print({'torch', 'huggingface_hub', 'tensorflow'} & sys.modules.keys())"
    )
    assert run_python("-c", script, path)[0].strip() == "set()"


def test_a_folder_stands_in_for_the_hub_and_another_model_is_refused(path, tmp_path, capsys):
    language_model._opened(ENGLISH)[0].save(str(tmp_path / "copy"))
    expected = Recommender.load(path).encode("stars")
    np.testing.assert_allclose(
        cdlkeras.load(path, text_model=tmp_path / "copy").encode("stars"), expected, atol=1e-5
    )
    for place, message in (
        (reached(MULTILINGUAL), "gives other vectors"),
        (tmp_path / "absent", "copy its folder"),
    ):
        assert main(["recommend", str(path), "--query", "stars", "--text-model", str(place)]) == 1
        assert message in capsys.readouterr().err


def test_a_query_in_one_language_finds_items_in_another(split):
    model = small_model(factors=32, text_model=reached(MULTILINGUAL))
    model.fit(split[0], epochs=2, verbose=0)
    chess = ("chess", "checkmates", "gambits", "pawns", "endgames", "openings", "blitz", "tactics")
    for query in ("Schach spielen", "шахматы", "国际象棋"):
        assert about(model.recommend_from_text(query, 2), *chess)


def test_a_missing_extra_says_what_to_install(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)
    with pytest.raises(CDLError, match=r'pip install "\.\[text\]"'):
        small_model(text_model="any").fit(data)
    with pytest.raises(CDLError, match="needs the items' raw text"):
        small_model(text_model="any").fit(Dataset.from_matrices(data.likes, data.content.bag))
    with pytest.raises(CDLError, match="an encoder that reads vectors"):
        small_model(text_model="any", encoder="cnn")
