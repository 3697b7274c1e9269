"""The commands for a model in use, which need no TensorFlow, against the same calls in Python."""

import json
import shutil

import pyarrow.parquet as pq
import pytest

from cdlkeras import CDLError, Recommender
from tests.support import ids_of, rows_of, write_csv


def test_parquet_and_csv_hold_the_same_lists(run, answers, model_path, tmp_path):
    everyone = ("recommend", model_path, "--all-users", "-k", 5)
    run(*everyone, "--out", tmp_path / "lists.parquet")
    stored = pq.read_table(tmp_path / "lists.parquet").to_pylist()
    printed = rows_of(run(*everyone))
    assert len(stored) == 5 * len(answers.data.user_ids)
    for ours, theirs in zip(stored, printed, strict=True):
        assert (ours["user_id"], ours["item_id"]) == (theirs["user_id"], theirs["item_id"])
        assert ours["score"] == pytest.approx(float(theirs["score"]), abs=1e-4)
    last = [row["item_id"] for row in stored if row["user_id"] == "u299"]
    assert last == ids_of(answers.recommend("u299", 5))


def test_score_and_rerank(run, answers, model_path, write):
    pairs = write("pairs.csv", "user_id,item_id\nu1,b1\nu1,b2\nu2,b3\nu1,b4\n")
    printed = [float(row["score"]) for row in rows_of(run("score", model_path, "--pairs", pairs))]
    expected = answers.score(["u1", "u1", "u2", "u1"], ["b1", "b2", "b3", "b4"])
    assert printed == pytest.approx(expected, abs=1e-4)

    ranked = rows_of(run("rerank", model_path, "--pairs", pairs, "--include-seen"))
    expected = answers.rerank({"u1": ["b1", "b2", "b4"]}, include_seen=True)["u1"]
    assert [row["item_id"] for row in ranked if row["user_id"] == "u1"] == ids_of(expected)

    stranger = ("score", model_path, "--user", "u1", "--item", "b1", "nothing")
    assert "'nothing'" in run(*stranger, status=1)
    scores = [row["score"] for row in rows_of(run(*stranger, "--unknown", "ignore"))]
    assert list(map(bool, scores)) == [True, False]


def test_a_day_of_changes_in_place(run, answers, model_path, write, tmp_path):
    path = shutil.copy(model_path, tmp_path / "m.keras")

    def change(command, *arguments):
        run(command, path, *arguments, "--out", path)

    change("update-items", "--items", write("i.csv", "item_id,title\nb1,Rye\nloaf,Sourdough\n"))
    change("update-users", "--interactions", write("l.csv", "user_id,item_id\neve,loaf\neve,b1\n"))
    change("update-user", "--user", "eve", "--liked", "b1", "--add-counts")
    change("remove-items", "--item", "b2")
    change("remove-users", "--user", "u3")
    answers.update_items(["b1", "loaf"], ["Rye", "Sourdough"])
    answers.update_user("eve", ["loaf", "b1"])
    answers.update_user("eve", "b1", add_counts=True)
    answers.remove_items("b2")
    answers.remove_users("u3")

    changed = Recommender.load(path)
    listed = ids_of(changed.recommend("eve", 500))
    assert (listed[:10], "b2" in listed) == (ids_of(answers.recommend("eve")), False)
    with pytest.raises(CDLError, match="u3"):
        changed.recommend("u3")

    before = path.read_bytes()
    assert "'nobody'" in run(
        "remove-users", path, "--user", "u4", "nobody", "--out", path, status=1
    )
    assert path.read_bytes() == before


def test_details_stand_beside_the_baselines(run, answers, model_path, split, tmp_path):
    evaluate = (
        "evaluate",
        model_path,
        "--interactions",
        write_csv(split[1], tmp_path)[0],
        "-k",
        20,
    )
    metrics = json.loads(run(*evaluate, "--details", "--json"))
    assert metrics["popularity/ndcg@20"] < metrics["ndcg@20"]
    assert metrics["coverage@20"] == answers.evaluate(split[1], 20, details=True)["coverage@20"]
    assert "popularity" in run(*evaluate, "--details")
