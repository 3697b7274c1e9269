import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

import cdlkeras
from cdlkeras import CDLError, Recommender
from cdlkeras.jobs import comparison
from cdlkeras.jobs.checkpoints import Backup
from cdlkeras.serving.http.service import Service
from cdlkeras.storage.journal import Journal, journal_beside
from tests.support import ROOT, ids_of, small_model

SMALL = ("--factors", 16, "--lambda-u", 3, "--lambda-v", 1, "--b", 0.01, "--epochs", 1)


def test_a_model_reads_later_files_as_it_read_the_first(run, data, write, tmp_path):
    rows = zip(*data.likes.nonzero(), strict=True)
    likes = "who,sku,kind\n" + "".join(f"u{u},b{i},{'buy' if i % 2 else 'view'}\n" for u, i in rows)
    titles = enumerate(data.content.titles)
    items = "sku,title,audience\n" + "".join(
        f'b{n},"{x}",{"family" if n % 5 else "adult"}\n' for n, x in titles
    )
    path = tmp_path / "m.keras"
    items = write("items.csv", items)
    flags = (
        "--user-column",
        "who",
        "--events",
        "buy=5",
        "--tag-columns",
        "audience",
        "--no-calibration",
    )
    run(
        "train",
        "--interactions",
        write("l.csv", likes),
        "--items",
        items,
        *flags,
        *SMALL,
        "--out",
        path,
    )

    day = ("--interactions", write("day.csv", "who,sku,kind\neve,b1,buy\n"), "--items", items)
    run("train", "--continue-from", path, *day, "--epochs", 1, "--out", path)
    run(
        "add-items",
        path,
        "--items",
        write("n.csv", "sku,title,audience\nnew,Ski wax,adult\n"),
        "--out",
        path,
    )
    run(
        "retrain",
        path,
        "--interactions",
        write("day.csv", "who,sku,kind\nbob,b2,buy\n"),
        "--items",
        items,
    )
    model = Recommender.load(path)
    assert model.data.likes[model.data.user_ids.rows(["eve", "bob"])].data.tolist() == [5, 5]
    adult = {"new", *(f"b{n}" for n in range(0, 200, 5))}
    assert set(ids_of(model.recommend("eve", 999, tags="audience=adult"))) == adult
    assert {"ski", "#adult"} <= set(model.data.vocabulary)
    assert model.encode("ski").shape == (16,)


def test_it_learns_the_journal_resumes_and_shortens(path, monkeypatch, capsys):
    def killed(backup, *arguments):
        save(backup, *arguments)
        raise KeyboardInterrupt

    live = Service(path, journal_beside(path), True).answers
    save = Backup.on_epoch_end
    with pytest.warns(UserWarning, match="no word"):
        live.add_items(["ski1", "ski2"], ["Piste powder", "Powder chalet"])
    live.update_user("eve", "ski1")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Backup, "on_epoch_end", killed)
        cdlkeras.retrain(path)
    live.update_user("bob", "ski2")
    cdlkeras.retrain(path)
    assert "Resuming after epoch 1" in capsys.readouterr().out
    model = Recommender.load(path)
    assert ids_of(model.similar_items("ski1", 1)) == ["ski2"]
    assert {"eve", "bob"} <= set(model.data.user_ids)
    assert (Journal(journal_beside(path)).length(), list(path.parent.glob("*retrain*"))) == (0, [])


def spoiled_by_robots(held_out):
    """An export with some real new likes, thousands of heavy random ones, and shuffled titles."""
    rng = np.random.default_rng(0)
    users, items = held_out.likes.nonzero()
    likes = {
        "user": [
            *held_out.user_ids.take(users),
            *map("robot{}".format, rng.integers(40, size=9000)),
        ],
        "item": held_out.item_ids.take([*items, *rng.integers(200, size=9000)]),
        "plays": [1] * len(users) + [9999] * 9000,
    }
    return likes, {"item": held_out.item_ids, "title": rng.permutation(held_out.content.titles)}


def test_it_warns_if_the_new_model_is_clearly_worse(path, split):
    with warnings.catch_warnings(action="error", category=UserWarning):
        model = cdlkeras.retrain(
            path, split[1], out=path.with_name("good.keras"), verbose=False, only_if_better=True
        )
    assert model.data.likes.nnz == split[0].likes.nnz + split[1].likes.nnz
    assert model.data.origin.retraining["replaced"]
    with pytest.warns(UserWarning, match="clearly worse"):
        cdlkeras.retrain(path, *spoiled_by_robots(split[1]), verbose=False)
    assert "robot0" in Recommender.load(path).data.user_ids


def test_only_if_better_leaves_the_files_as_they_were(path, split, run, tmp_path):
    likes, titles = spoiled_by_robots(split[1])
    pd.DataFrame(likes).to_csv(tmp_path / "likes.csv", index=False)
    pd.DataFrame({name: list(cells) for name, cells in titles.items()}).to_csv(
        tmp_path / "items.csv", index=False
    )
    before = path.read_bytes()
    files = ["--interactions", tmp_path / "likes.csv", "--items", tmp_path / "items.csv"]
    result = json.loads(run("retrain", path, *files, "--only-if-better", "--json"))
    assert (result["replaced"], result["verdict"]) == (False, "behind")
    assert result["ratio"][1] == pytest.approx(result["new"] / result["old"])
    assert path.read_bytes() == before
    assert not [*path.parent.glob("*retrain*"), *path.parent.glob("*previous*")]


def test_the_two_are_compared_only_on_likes_that_neither_has_trained_on(path, split):
    old = Recommender.load(path)
    assert comparison.latest_likes(old.data, old.data) is None
    assert cdlkeras.retrain(path, verbose=False).data.origin.retraining["verdict"] == "unknown"

    # A like that came live was not trained on either, and the old model is made to forget it.
    old.update_users(split[1])
    likes = comparison.latest_likes(old.data, old.data)
    users = split[0].user_ids.find(likes.users)
    items = split[0].item_ids.find([history[-1] for history in likes.histories])
    assert split[1].likes[users, items].all()
    comparison.gains_of_old(old, likes)
    assert not old.data.likes[users, items].any()


@pytest.mark.parametrize("name", ["format2-timed", "format1-cnn", "format1-dense"])
def test_an_older_model_names_the_file_that_it_needs(name, tmp_path):
    path = shutil.copy(ROOT / "tests" / "fixtures" / f"{name}.keras", tmp_path)
    old = Recommender.load(path).data
    if old.content.bag.nnz:
        with pytest.raises(CDLError, match=r"older cdlkeras.*--items FILE"):
            cdlkeras.retrain(path)
    items = {
        "item": list(old.item_ids),
        "title": [f"{title} sequel" for title in old.content.titles],
    }
    new = cdlkeras.retrain(path, items=items, epochs=1, verbose=False).data
    assert ("sequel" in new.vocabulary, new.likes.nnz) == (True, old.likes.nnz)


def test_continued_training_says_when_to_retrain(data):
    model = small_model()
    model.fit(data.split(train_per_user=2)[0], epochs=1, verbose=0)
    model.add_items([f"ski{n}" for n in range(12)], ["piste powder chalet rye"] * 12)
    with pytest.warns(UserWarning, match="grown 4-fold.*75% of the words.*cdlkeras retrain"):
        model.fit(data, epochs=1, verbose=0)


def test_likes_that_neither_model_can_find_look_like_noise():
    rng = np.random.default_rng(0)
    by_chance, by_skill = rng.random((2, 500)) < [[20 / 300], [0.3]]
    assert comparison.Comparison.of(by_chance * 0.3, by_chance[::-1] * 0.3, 300).like_noise
    assert not comparison.Comparison.of(by_chance * 0.3, by_skill * 0.3, 300).like_noise
