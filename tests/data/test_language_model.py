"""With real models from the hub. Skipped without their extra, or without the hub."""

import importlib.util
import json
import os
import sys
from dataclasses import replace

import huggingface_hub
import numpy as np
import pytest
from fastapi.testclient import TestClient

import cdlkeras
from cdlkeras import CDLError, Dataset, Recommender
from cdlkeras.cli.main import main
from cdlkeras.data.text import language_model
from cdlkeras.data.text.language_model import TextModel
from cdlkeras.data.text.model_files import ModelFiles
from cdlkeras.serving.http.app import create_app
from cdlkeras.serving.http.service import Service
from tests import needs
from tests.support import ids_of, run_python, small_model

ENGLISH = "sentence-transformers/all-MiniLM-L6-v2"
ONNX = "Xenova/all-MiniLM-L6-v2"
MULTILINGUAL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"


def reached(name):
    if name != ONNX and importlib.util.find_spec("sentence_transformers") is None:
        needs.skip_without("sentence-transformers")
    try:
        huggingface_hub.hf_hub_download(name, "config.json")
    except OSError:
        needs.skip_without("hub")
    return name


@pytest.fixture(scope="module")
def path(split, tmp_path_factory):
    model = small_model(factors=32, text_model=reached(ONNX))
    model.fit(split[0], epochs=2, verbose=0)
    path = tmp_path_factory.mktemp("text") / "model.keras"
    model.save(path)
    return path


def are_about(entries, *words):
    titles = [entry.title.lower() for entry in entries]
    return bool(titles) and all(any(word in title for word in words) for title in titles)


def test_raw_text_works_everywhere_even_with_no_known_word(path, tmp_path):
    sky = "astronomy galaxies telescopes comets nebulae eclipses planets quasars meteors".split()  # noqa: SIM905
    answers = Recommender.load(path)
    model = cdlkeras.load(path)
    for either in (answers, model):
        assert are_about(either.recommend_from_text("stargazing", 3), *sky)
        either.add_items("new", "Jupiter's moons")
        assert are_about(either.similar_items("new", 3), *sky)
    likes = {"user": ["eve"], "item": ["later"]}
    items = {"item": ["later"], "title": ["Supernovas"]}
    model.fit(Dataset.from_files(likes, items), epochs=1, verbose=0)
    assert are_about(model.recommend("eve", 3, exclude="new"), *sky)
    assert answers.explain("u1", answers.recommend("u1", 1)[0].item_id).words

    client = TestClient(
        create_app(Service(path, tmp_path / "journal", True), "t"),
        headers={"Authorization": "Bearer t"},
    )
    assert client.put("/items/new", json={"text": "Jupiter's moons"}).json()["placed"]
    nearest = client.get("/items/new/similar?k=3").json()["items"]
    assert [entry["item_id"] for entry in nearest] == ids_of(answers.similar_items("new", 3))


def test_only_changed_texts_are_embedded_again(path, split, monkeypatch):
    model = TextModel.named(ONNX)
    embedded = []
    encode = language_model._encode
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


@pytest.mark.text
def test_a_folder_stands_in_for_the_hub_and_another_model_is_refused(path, tmp_path, capsys):
    language_model._opened(reached(ENGLISH))[0].save(str(tmp_path / "copy"))
    expected = Recommender.load(path).encode("stars")
    np.testing.assert_allclose(
        cdlkeras.load(path, text_model=tmp_path / "copy").encode("stars"), expected, atol=1e-4
    )
    for place, message in (
        (reached(MULTILINGUAL), "gives other vectors"),
        (tmp_path / "absent", "copy its folder"),
    ):
        assert main(["recommend", str(path), "--query", "stars", "--text-model", str(place)]) == 1
        assert message in capsys.readouterr().err


@pytest.mark.text
def test_a_query_in_one_language_finds_items_in_another(split):
    model = small_model(factors=32, text_model=reached(MULTILINGUAL))
    model.fit(split[0], epochs=2, verbose=0)
    chess = ("chess", "checkmates", "gambits", "pawns", "endgames", "openings", "blitz", "tactics")
    for query in ("Schach spielen", "шахматы", "国际象棋"):
        assert are_about(model.recommend_from_text(query, 2), *chess)


def test_a_missing_extra_says_what_to_install(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)
    with pytest.raises(CDLError, match=r'pip install "\.\[text\]"'):
        small_model(text_model="any").fit(data)
    with pytest.raises(CDLError, match="needs the items' raw text"):
        small_model(text_model="any").fit(Dataset.from_matrices(data.likes, data.content.bag))
    with pytest.raises(CDLError, match="an encoder that reads vectors"):
        small_model(text_model="any", encoder="cnn")


LONG = "A long tale of rye. " * 60 + "Owls and comets. " * 99


@pytest.mark.text
def test_both_runtimes_give_the_same_vectors_and_stand_in_for_each_other(path):
    texts = ["Rye", "Café CRÈME, 東京", "a " * 200, LONG]
    onnx, torch = (TextModel.named(reached(name)) for name in (ONNX, ENGLISH))
    assert (onnx.length, onnx.pooling, len(onnx.revision)) == (torch.length, torch.pooling, 40)
    for one, other in ((onnx, torch), (torch.at(ONNX), onnx.at(ENGLISH))):
        np.testing.assert_allclose(one.embed(texts), other.embed(texts), atol=1e-5)
    expected = Recommender.load(path).encode(texts)
    np.testing.assert_allclose(
        Recommender.load(path, text_model=ENGLISH).encode(texts), expected, atol=1e-4
    )


def test_onnx_needs_no_pytorch():
    script = (
        "import sys; from cdlkeras.data.text.language_model import TextModel as M;"
        "print(M.named(sys.argv[1]).embed(['rye']).shape,"
        "{'torch', 'transformers'} & {*sys.modules})"
    )
    assert run_python("-c", script, reached(ONNX))[0].strip() == "(1, 384) set()"


def test_a_folders_own_pooling_and_length_count_and_the_cache_knows_the_length(tmp_path):
    whole = TextModel.named(reached(ONNX))
    for name in ("onnx/model.onnx", "tokenizer.json"):
        (tmp_path / name.removeprefix("onnx/")).symlink_to(ModelFiles(ONNX).path(name))
    files = {
        "modules.json": [{"type": "sentence_transformers.models.Pooling", "path": "."}],
        "config.json": {"pooling_mode_cls_token": True, "pooling_mode_mean_tokens": False},
        "sentence_bert_config.json": {"max_seq_length": 4},
    }
    for name, content in files.items():
        (tmp_path / name).write_text(json.dumps(content))
    text_model = TextModel.named(tmp_path)
    assert (text_model.length, text_model.pooling) == (4, "cls")
    np.testing.assert_array_equal(*text_model.embed(["rye bread", "rye bread and owls"]))
    assert whole.embed([LONG], True)[0] @ replace(whole, length=64).embed([LONG], True)[0] < 0.999


def test_a_probe_from_half_precision_is_accepted():
    model = TextModel.named(reached(ONNX))
    assert replace(model, probe=0.998 * np.array(model.probe)).embed(["rye"]).any()


def test_prefixes_go_before_queries_and_items(split, tmp_path, monkeypatch):
    model = small_model(text_model=reached(ONNX), query_prefix="q: ", passage_prefix="p: ")
    model.fit(split[0], epochs=1, verbose=0)
    model.save(tmp_path / "m.keras")
    answers = Recommender.load(tmp_path / "m.keras")
    embedded = []
    encode = language_model._encode
    monkeypatch.setattr(language_model, "_encode", lambda *x: embedded.extend(x[1]) or encode(*x))
    answers.add_items("new", "Moons")
    answers.update_items("new", tags=["sale"])
    answers.recommend_from_text("stars")
    assert embedded == ["p: Moons", "q: stars"]


def test_a_models_prompts_and_width_count_through_onnx(tmp_path):
    plain = TextModel.named(reached(ONNX))
    files = ModelFiles(ONNX)
    for folder, default in (("named", None), ("default", "query")):
        for name in ("onnx/model.onnx", "tokenizer.json"):
            (tmp_path / folder / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / folder / name).symlink_to(files.path(name))
        settings = {"prompts": {"query": "ask: "}, "default_prompt_name": default}
        settings_file = tmp_path / folder / "config_sentence_transformers.json"
        settings_file.write_text(json.dumps(settings | {"truncate_dim": 64}))
    expected = plain.embed(["ask: rye"])[0, :64]
    expected /= np.linalg.norm(expected)
    named, default = (TextModel.named(tmp_path / folder) for folder in ("named", "default"))
    np.testing.assert_allclose(named.for_queries().embed(["rye"])[0], expected, atol=1e-4)
    np.testing.assert_allclose(default.embed(["rye"])[0], expected, atol=1e-4)
    assert os.environ["ORT_DISABLE_TELEMETRY"] == "1"

    # A model that was trained before they counted goes on without them.
    older = plain.at(tmp_path / "default")
    np.testing.assert_allclose(older.embed(["rye"]), plain.embed(["rye"]), atol=1e-4)
