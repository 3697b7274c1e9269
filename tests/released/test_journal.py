"""A journal of format 1, beside a model that had learned its first three changes."""

import json
import shutil

import pytest
from fastapi.testclient import TestClient

from cdlkeras.serving.http.app import create_app
from cdlkeras.serving.http.service import Service
from tests.support import ROOT

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.mark.parametrize("writable", [False, True])
def test_a_journal_of_format_1_opens_whole(writable, tmp_path):
    expected = json.loads((FIXTURES / "journal1-answers.json").read_text())
    for name in ("journal1.keras", "journal1.keras.journal"):
        shutil.copy(FIXTURES / name, tmp_path)
    for _ in range(2):
        service = Service(
            tmp_path / "journal1.keras", tmp_path / "journal1.keras.journal", writable
        )
        with TestClient(create_app(service, None), "http://localhost") as client:

            def listed(user, query="k=999"):
                entries = client.get(f"/users/{user}/recommendations?{query}").json()["items"]
                return {entry["item_id"]: entry["score"] for entry in entries}

            for user, scores in expected["lists"].items():
                assert listed(user) == pytest.approx(scores, abs=1e-4)
            assert list(listed("ann", "tags=sale&include_seen=true")) == expected["on_sale"]
            for user in expected["erased"]:
                assert client.get(f"/users/{user}/likes").status_code == 404
