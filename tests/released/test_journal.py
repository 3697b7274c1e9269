"""Journals of each format, beside models that had learned a part of them."""

import json
import shutil

import pytest
from fastapi.testclient import TestClient

import cdlkeras
from cdlkeras.serving.http.app import create_app
from cdlkeras.serving.http.service import Service
from tests.support import ROOT

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.mark.parametrize("writable", [False, True])
@pytest.mark.parametrize("name", ["journal1", "journal2"])
def test_a_journal_opens_whole(name, writable, tmp_path):
    expected = json.loads((FIXTURES / f"{name}-answers.json").read_text())
    paths = [tmp_path / f"{name}.keras", tmp_path / f"{name}.keras.journal"]
    for path in paths:
        shutil.copy(FIXTURES / path.name, path)
    for _ in range(2):
        with TestClient(create_app(Service(*paths, writable), None), "http://localhost") as client:

            def listed(user, query="k=999"):
                entries = client.get(f"/users/{user}/recommendations?{query}").json()["items"]
                return {entry["item_id"]: entry["score"] for entry in entries}

            for user, scores in expected["lists"].items():
                assert listed(user) == pytest.approx(scores, abs=1e-4)
            assert list(listed("ann", "tags=sale&include_seen=true")) == expected["on_sale"]
            for user in expected["erased"]:
                assert client.get(f"/users/{user}/likes").status_code == 404


def test_a_model_of_format_3_keeps_its_live_terms_and_its_history():
    """It has every term, and has taken in likes, an undo, an edit, a removal and an erasure."""
    expected = json.loads((FIXTURES / "format3-answers.json").read_text())
    export = cdlkeras.Dataset.from_files(expected["old export"])
    for load in (cdlkeras.Recommender.load, cdlkeras.load):
        model = load(FIXTURES / "journal2.keras")
        with pytest.warns(UserWarning, match="erased users"):
            model.update_users(export)
        for user, scores in expected["lists"].items():
            actual = {item.item_id: item.score for item in model.recommend(user, 999)}
            assert actual == pytest.approx(scores, abs=1e-4)
        assert "u2" not in model.data.user_ids
        assert list(model.data.content.texts) == expected["texts"]
