import json
import re
import signal
import sys

import numpy as np
import pytest

import cdlkeras
from cdlkeras.cli.main import main
from tests.support import PATIENCE, ids_of, rows_of, run_python, start_python, write_csv

SMALL = ("--factors", 16, "--lambda-u", 3, "--lambda-v", 1, "--b", 0.01, "--no-calibration")


@pytest.fixture
def files(split, tmp_path):
    likes, items = write_csv(split[0], tmp_path)
    return "--interactions", likes, "--items", items


def test_help_does_not_import_tensorflow():
    out, imports = run_python("-X", "importtime", "-m", "cdlkeras", "train", "--help")
    assert "--interactions" in out
    assert "argparse" in imports
    assert "tensorflow" not in imports


def test_the_demo_is_labelled_quiet_and_beats_popularity():
    out, err = run_python("-m", "cdlkeras", "demo")
    assert all(part in out for part in ("generated", "is recommended:", "brand-new book"))
    recall = dict(re.findall(r"^(\w+) +(0\.\d+)", out, re.MULTILINE))
    assert float(recall["cdlkeras"]) > 2 * float(recall["popularity"])
    assert "Epoch" in err
    assert all(
        line.startswith(("Tuning", "Chose", "Epoch", "Held", "  ")) for line in err.splitlines()
    )


def test_train_with_validation_logs_and_samples_then_continue(run, files, tmp_path, write):
    out = tmp_path / "m.keras"
    more = tmp_path / "more.keras"
    extras = (
        "--validation-fraction",
        0.1,
        "--logdir",
        tmp_path / "logs",
        "--samples",
        3,
        "--burn-in",
        1,
    )
    assert run("train", *files, *SMALL, "--epochs", 2, "--out", out, *extras) == ""
    assert {"train", "validation", "cdl"} <= {path.name for path in (tmp_path / "logs").iterdir()}
    explore = ("recommend", out, "--user", "u1", "u2", "--thompson", "--seed", 4)
    assert [float(row["std"]) > 0 for row in rows_of(run(*explore))] == [True] * 20
    assert run(*explore) == run(*explore)

    grown = write("new.csv", "user_id,item_id\nnewcomer,b1\n")
    run("train", "--continue-from", out, "--interactions", grown, "--epochs", 1, "--out", more)
    assert len(cdlkeras.load(more).recommend("newcomer")) == 10
    assert not list(tmp_path.glob("*backup*"))


def test_continuing_needs_only_the_new_items(run, trained, model_path, write, tmp_path):
    likes = write("new.csv", "user_id,item_id\n" + "".join(f"eve,b{n}\n" for n in range(9)))
    items = write("items.csv", "item_id,title\nfresh,Rye and sourdough\n")
    files = ("--interactions", likes, "--items", items, "--out", tmp_path / "more.keras")
    run("train", "--continue-from", model_path, *files, "--epochs", 1)
    grown = cdlkeras.load(tmp_path / "more.keras").data
    assert grown.content.titles == [*trained.data.content.titles, "Rye and sourdough"]
    assert grown.likes.nnz == trained.data.likes.nnz + 9


def test_the_answers_equal_pythons(run, trained, model_path, write, tmp_path):
    def items(*arguments):
        return [row["item_id"] for row in rows_of(run(*arguments))]

    text = run("recommend", model_path, "--all-users", "-k", 3)
    assert text.startswith("user_id,rank,item_id,score")
    assert len(rows_of(text)) == 900
    run("recommend", model_path, "--all-users", "-k", 3, "--out", tmp_path / "all.csv")
    assert (tmp_path / "all.csv").read_text() == text

    only = write("only.txt", "\ufeffb1\r\n b2 \r\n\r\nb3")
    deny = write("deny.txt", "b2\n")
    limited = items("recommend", model_path, "--user", "u5", "--only", only, "--exclude", deny)
    assert limited == ids_of(trained.recommend("u5", only=["b1", "b3"]))
    assert items("recommend", model_path, "--liked", "b1", "b2") == ids_of(
        trained.recommend_from_likes(["b1", "b2"])
    )
    assert items("recommend", model_path, "--query", "rye") == ids_of(
        trained.recommend_from_text("rye")
    )
    assert items("similar", model_path, "--item", "b1") == ids_of(trained.similar_items("b1"))
    best = rows_of(run("likely-users", model_path, "--item", "b1"))[0]["user_id"]
    assert best == trained.likely_users("b1")[0].user_id
    why = ("explain", model_path, "--user", "u1", "--item", "b1")
    assert json.loads(run(*why, "--json"))["score"] == trained.explain("u1", "b1").score
    assert "words in common" in run(*why)
    assert run("topics", model_path, "--user", "u1").startswith(trained.topics("u1")[0][0])


def test_evaluate_equals_pythons(run, trained, model_path, split, tmp_path):
    likes, _ = write_csv(split[1], tmp_path)
    metrics = json.loads(run("evaluate", model_path, "--interactions", likes, "--json"))
    assert metrics == pytest.approx(trained.evaluate(split[1], [10, 50, 300]))


def test_titles_stay_text_and_ids_read_back(run, model_path, write, tmp_path, monkeypatch):
    grown = tmp_path / "grown.keras"
    new = write("new.csv", 'id,title\n"=1,\r2",=SUM(A1) rye\x1b[2J\n')
    run("add-items", model_path, "--items", new, "--out", grown)
    run("update-user", grown, "--user", "-007", "--liked", "b1", "--out", grown)
    ask = ("recommend", grown, "--user=-007", "-k", 500)
    (row,) = (row for row in rows_of(run(*ask)) if "SUM" in row["title"])
    assert (row["user_id"], row["item_id"], row["title"][:9]) == ("-007", "=1,\r2", "'=SUM(A1)")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    table = run(*ask)
    assert table.split()[:5] == ["user_id", "rank", "item_id", "score", "title"]
    assert "\x1b" not in table


def test_export_inspect_and_tune(run, model_path, files, tmp_path):
    run("export", model_path, tmp_path / "served")
    run("export", model_path, tmp_path / "vectors", "--vectors")
    assert (tmp_path / "served" / "saved_model.pb").exists()
    assert (tmp_path / "vectors" / "items.parquet").exists()
    assert "300 users, 200 items" in run("inspect", *files)
    search = ("--lambda-n", 0.1, "--lambda-w", 0, "--folds", 2, "--epochs", 1, "-k", 20)
    assert "Best: --lambda-v 1 --lambda-u 3" in run("tune", *files, *SMALL, *search)


def test_errors_are_one_clear_line_and_spare_an_existing_model(run, files, model_path, write):
    out = write("kept.keras", "the old model")
    train = ("train", *files, "--out", out)
    cases = {
        "Unknown user id: 'x'": ("recommend", model_path, "--user", "x"),
        "k must be": ("recommend", model_path, "--user", "u1", "-k", 0),
        "line 2: unknown item id": (
            "recommend",
            model_path,
            "--all-users",
            "--only",
            write("o", "b1\nzz"),
        ),
        "needs a posterior": ("recommend", model_path, "--all-users", "--thompson"),
        "would replace the model": ("recommend", model_path, "--all-users", "--out", model_path),
        "cut off": ("export", out, out.parent / "served"),
        "factors must be": (*train, "--factors", 0),
        "--epochs must be": (*train, "--epochs", 0),
        "goes with --samples": (*train, "--temperature", 1),
        "diverged": (*train, *SMALL, "--learning-rate", 1e38, "--lambda-w", 1),
        "Cannot write": ("train", *files, "--out", out / "under-a-file.keras"),
        "must end in .keras": ("train", *files, "--out", out.with_suffix(".h5")),
    }
    for message, arguments in cases.items():
        err = run(*arguments, status=1)
        assert message in err.splitlines()[-1]
        assert message == "diverged" or "Epoch" not in err
    assert out.read_text() == "the old model"


@pytest.mark.usefixtures("interruptible")
def test_training_resumes_after_ctrl_c_and_after_a_kill(run, files, tmp_path, capsys):
    def train(name):
        return ("train", *files, *SMALL, "--epochs", 20, "--out", tmp_path / name)

    def stop(how):
        process = start_python("-m", "cdlkeras", *train("m.keras"))
        epochs = (line for line in process.stderr if line.startswith("Epoch"))
        first = next(epochs)
        _ = next(epochs)
        _ = next(epochs)
        process.send_signal(how)
        assert "Traceback" not in process.communicate(timeout=PATIENCE)[1]
        assert not (tmp_path / "m.keras").exists()
        return " ".join(first.split()[:2]), process.returncode

    assert stop(signal.SIGINT) == ("Epoch 1/20", 130)
    first, status = stop(signal.SIGKILL)
    assert (first != "Epoch 1/20", status) == (True, -9)
    assert main(list(map(str, train("m.keras")))) == 0
    assert "Resuming after epoch" in capsys.readouterr().err

    run(*train("straight.keras"))
    resumed, straight = (cdlkeras.load(tmp_path / name) for name in ("m.keras", "straight.keras"))
    np.testing.assert_allclose(
        resumed.item_factors.numpy(), straight.item_factors.numpy(), atol=1e-4
    )
