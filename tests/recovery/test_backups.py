"""`backup`, `restore` and `rollback`."""

import shutil
import sqlite3
import threading
from itertools import count

import pytest

from cdlkeras import Recommender
from cdlkeras.storage.journal import Journal, journal_beside
from tests.recovery.helpers import files_holding, likes_of, post, retrain


def test_a_backup_under_load_has_everything_that_was_acknowledged(path, client, run, tmp_path):
    stop = threading.Event()
    acknowledged = []

    def like():
        for number in count():
            post(client, f"w{number}", "b1")
            acknowledged.append(f"w{number}")
            if stop.is_set():
                return

    post(client, "first", "b1")
    writer = threading.Thread(target=like)
    writer.start()
    try:
        run("backup", path, tmp_path / "backup")
        before = list(acknowledged)
        run("backup", path, tmp_path / "backup")
    finally:
        stop.set()
        writer.join()
    run("restore", tmp_path / "backup", tmp_path / "elsewhere.keras")
    users = Recommender.load(tmp_path / "elsewhere.keras", journal=True).data.user_ids
    assert {"first", *before} <= set(users)


def test_a_retrained_model_keeps_few_of_a_days_repeat_views(path, client):
    views = [{"user_id": "ann", "item_id": "b1", "time": 1_700_200_000 + n} for n in range(500)]
    client.post("/events", json={"events": views})
    retrain(path)
    facts = Recommender.load(path, journal=True).data.ledger.facts
    assert 0 < len(facts.keys) < 20
    assert not facts.live.any()


def leave_hot_journal(journal, scratch):
    """Leave the files as a writer does that is killed in mid-change."""
    db = sqlite3.connect(journal, isolation_level=None)
    db.executescript("PRAGMA cache_size = 1; BEGIN; DELETE FROM entries")
    db.execute("INSERT INTO about VALUES (zeroblob(500000), 0)")
    files = [journal, journal.with_name(f"{journal.name}-journal")]
    copies = [shutil.copy(file, scratch) for file in files]
    db.close()
    for copy, file in zip(copies, files, strict=True):
        shutil.copy(copy, file)


@pytest.mark.filterwarnings("ignore:Users who were erased")
@pytest.mark.parametrize("damage", ["a killed writer", "garbage"])
def test_a_restore_works_whatever_is_left_of_the_journal(damage, path, run, tmp_path):
    live = Recommender.load(path)
    live.intake.follow(Journal(journal_beside(path)), writable=True)
    live.update_user("early", "b1")
    run("backup", path, tmp_path / "backup")
    for number in range(30):
        live.update_user(f"late{number}", [f"b{item}" for item in range(50)])
    if damage == "garbage":
        journal_beside(path).write_bytes(b"garbage" * 999)
    else:
        leave_hot_journal(journal_beside(path), tmp_path)
    run("restore", tmp_path / "backup", path)
    Journal(journal_beside(path)).require_sound()
    assert (likes_of(path, "early"), likes_of(path, "late0")) == ({"b1"}, None)


@pytest.mark.parametrize("name", ["model.keras", "model.keras.journal", "backup.json"])
def test_a_damaged_backup_replaces_nothing(name, path, client, run, tmp_path):
    post(client, "ann", "b1")
    run("backup", path, tmp_path / "backup")
    post(client, "ann", "b2")
    file = tmp_path / "backup" / name
    file.write_bytes(file.read_bytes()[:-9])
    assert f"{name} is missing or damaged" in run("restore", tmp_path / "backup", path, status=1)
    assert likes_of(path, "ann") == {"b1", "b2"}


def test_a_model_is_not_restored_into_its_own_backup(path, run):
    assert "in the backup itself" in run("restore", path.parent, path, status=1)


def test_a_damaged_model_does_not_replace_a_good_backup(path, run, tmp_path):
    run("backup", path, tmp_path / "backup")
    good = path.read_bytes()
    path.write_bytes(good[:5000] + b"x" * 50 + good[5050:])
    assert "No backup was written" in run("backup", path, tmp_path / "backup", status=1)
    assert (tmp_path / "backup" / "model.keras").read_bytes() == good


def test_a_restore_keeps_later_erasures_and_sign_ins(path, run, tmp_path):
    with Recommender.editing(path) as live:
        live.update_users({"to-be-erased": "b1", "a-guest": "b2"})
    run("backup", path, tmp_path / "backup")
    with Recommender.editing(path) as live:
        live.remove_users("to-be-erased")
        live.merge_users("a-guest", "account")
    run("restore", tmp_path / "backup", path)
    assert likes_of(path, "account") == {"b2"}
    assert files_holding(path.parent, "to-be-erased") + files_holding(path.parent, "a-guest") == []


@pytest.mark.filterwarnings("ignore:.*cannot be taken in here")
def test_a_rollback_drops_the_export_and_keeps_every_live_change(path, client, run):
    assert "no" in run("rollback", path, status=1)
    post(client, "before", "b1")
    client.put("/items/loaf", json={"text": "rye bread"})
    export = {"user": ["exported", "u1"], "item": ["b1", "novelty"], "time": [1_700_200_000] * 2}
    retrain(path, export)
    client.post("/reload")
    post(client, "since", "loaf")
    post(client, "since", "novelty")
    with Recommender.editing(path) as live:
        live.update_user("in-the-file", "b3")
        live.remove_items("b4")
        live.remove_users("u499")

    run("rollback", path)
    client.post("/reload")
    likes = [
        likes_of(path, user) for user in ("before", "since", "in-the-file", "exported", "u499")
    ]
    assert likes == [{"b1"}, {"loaf"}, {"b3"}, None, None]
    assert client.get("/items/novelty").status_code == 404
    assert client.get("/items/b4").json()["listed"] is False

    retrain(path, export)
    assert likes_of(path, "since") == {"loaf", "novelty"}
