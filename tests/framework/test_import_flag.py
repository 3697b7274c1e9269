"""`--import` makes a model's own classes known to the commands, the server and its retraining."""

import os
import shutil
import time

import pytest

from cdlkeras import Recommender
from tests.released.surface import flags
from tests.serving.test_http import items, wait_for
from tests.support import FIXED, ROOT, finish, start_python

MODULE = ROOT / "examples" / "subclass_with_a_head.py"


@pytest.fixture(scope="module")
def own_path(split, tmp_path_factory):
    from examples.subclass_with_a_head import CDLWithAppeal

    model = CDLWithAppeal(factors=16, calibrate=False, **FIXED)
    model.fit(split[0], epochs=1, verbose=0)
    path = tmp_path_factory.mktemp("own") / "model.keras"
    model.save(path)
    return path


@pytest.fixture
def served_path(own_path, tmp_path):
    return shutil.copy(own_path, tmp_path / "model.keras")


def test_every_command_that_loads_a_model_has_the_flag():
    by_command = flags()
    loading = [name for name, own in by_command.items() if {"model", "--continue-from"} & {*own}]
    assert len(loading) > 15
    assert [name for name in loading if "--import" not in by_command[name]] == []


def test_a_module_in_the_folder_is_found_and_without_it_the_flag_is_named(served_path, write):
    write("shop_model.py", MODULE.read_text())
    write("new.csv", "item_id,title\nloaf,Rye at home\n")
    command = ("-m", "cdlkeras", "add-items", served_path, "--items", "new.csv")
    command += ("--out", served_path)
    without = start_python(*command, cwd=served_path.parent)
    assert "--import MODULE" in finish(without, status=1)[1]
    finish(start_python(*command, "--import", "shop_model", cwd=served_path.parent))
    assert "loaf" in Recommender.load(served_path).data.item_ids


@pytest.mark.parametrize("name", ["no_such_module", "absent.py"])
def test_a_module_that_cannot_be_imported_is_one_clear_line(name, run, model_path):
    assert name in run("recommend", model_path, "--user", "u1", "--import", name, status=1)


def test_the_server_and_its_retraining(start, served_path):
    os.utime(served_path, (time.time() - 7200,) * 2)
    before = Recommender.load(served_path).version
    client = start("--retrain-every", "1h", "--import", MODULE)
    assert client.put("/items/loaf", json={"text": "Rye at home"}).json()["placed"]
    wait_for(lambda: client.get("/model").json()["version"] != before)
    assert len(items(client.get("/items/loaf/similar"))) == 10
