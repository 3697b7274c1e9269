"""A file that one backend trained opens, and trains on, under another."""

import numpy as np
import pytest

import cdlkeras
from tests import needs
from tests.support import assert_solved, finish, run_python, start_python

pytestmark = pytest.mark.other_backends

WITHOUT_TENSORFLOW = "import sys; sys.modules['tensorflow'] = None\n"
TRAIN_ON = """
import cdlkeras, numpy as np
model = cdlkeras.load(sys.argv[1])
model.fit(model.data, epochs=1, verbose=0)
model.compile("adam")
model.fit(model.data, epochs=1, steps_per_epoch=2, verbose=0)
model.save(sys.argv[1])
np.save(sys.argv[2], model.encode("red lamp", columns={"brand": "Alder"}))
"""
COMMAND = "from cdlkeras.cli.main import main; sys.exit(main())"


@pytest.fixture(autouse=True)
def installed():
    needs.package("jax")
    needs.package("torch")


def test_a_model_goes_round_all_three(shop_path, tmp_path):
    epochs = cdlkeras.load(shop_path).latent.epochs_done
    for name in ("jax", "torch", "jax"):
        arguments = ("-c", WITHOUT_TENSORFLOW + TRAIN_ON, shop_path, tmp_path / "code.npy")
        run_python(*arguments, KERAS_BACKEND=name)
        model = cdlkeras.load(shop_path)
        code = model.encode("red lamp", columns={"brand": "Alder"})
        np.testing.assert_allclose(code, np.load(tmp_path / "code.npy"), atol=1e-5)
    model.fit(model.data, epochs=1, steps_per_epoch=1, verbose=0)
    assert (model.latent.epochs_done, int(model.optimizer.iterations)) == (epochs + 7, 3)
    assert_solved(model)


def test_the_export_command_takes_tensorflow_or_says_that_it_cannot(model_path, tmp_path):
    export = ("export", model_path, tmp_path / "served")
    process = start_python("-c", WITHOUT_TENSORFLOW + COMMAND, *export, KERAS_BACKEND="jax")
    assert finish(process, status=1)[1].startswith("cdlkeras: error: A SavedModel needs tensorflow")
    run_python("-m", "cdlkeras", *export, KERAS_BACKEND="jax")
    assert (tmp_path / "served" / "saved_model.pb").exists()


def test_a_backend_that_is_not_installed_is_one_line():
    script = f"import sys; sys.modules['jax'] = None\n{COMMAND}"
    _, complaint = finish(start_python("-c", script, "demo", KERAS_BACKEND="jax"), status=1)
    assert complaint.count("\n") == 1
    assert "the extra of their name" in complaint
