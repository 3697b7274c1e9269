import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from cdlkeras import Recommender
from cdlkeras.errors import NoTextModel
from cdlkeras.recommending import intake, item_changes
from cdlkeras.serving.http.service import Service
from cdlkeras.storage import journal
from cdlkeras.storage.journal import Cursor, Journal, JournalError, journal_beside
from tests.support import rows_of


@pytest.fixture
def live(path):
    return Service(path, journal_beside(path), True).answers


def likes_of(answers, user):
    data = answers.data
    return data.item_ids.take(data.likes[data.user_ids.rows([user])].indices)


def test_commands_read_the_journal_and_it_does_not_undo_them(live, path, run, tmp_path):
    live.add_items("loaf", "rye")
    live.update_users({"private-person": ["loaf"], "eve": ["b1"]})
    assert len(rows_of(run("recommend", path, "--user", "eve"))) == 10
    assert "Unknown user" in run("recommend", path, "--user", "eve", "--journal", "none", status=1)
    older = journal_beside(path).read_bytes()
    assert b"private-person" in older
    run("remove-users", path, "--user", "private-person", "--out", path)
    run("remove-items", path, "--item", "loaf", "--out", path)
    assert not any(b"private-person" in file.read_bytes() for file in tmp_path.iterdir())

    journal_beside(path).write_bytes(older)
    again = Recommender.load(path, journal=True)
    assert "private-person" not in again.data.user_ids
    assert again.recommend("eve", only="loaf") == []


def test_a_full_disk_leaves_memory_as_it_was(live, monkeypatch):
    def cramped(*arguments):
        db = connected(*arguments)
        db.execute("PRAGMA max_page_count = 1")
        return db

    connected = journal._connected
    monkeypatch.setattr(journal, "_connected", cramped)
    with pytest.raises(JournalError, match="full"):
        live.update_users({f"new{n}": ["b1", "b2"] for n in range(500)})
    assert "new0" not in live.data.user_ids


def test_what_cannot_be_taken_in_stays_for_a_process_that_can(live, path, monkeypatch):
    def without_the_text_model(*_):
        raise NoTextModel("Cannot load the text model.")

    live.add_items("loaf", "rye")
    live.update_user("eve", ["loaf", "b1"])
    live.update_user("bob", "b2")
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="2 change.*stay in"):
        patch.setattr(item_changes, "content_of", without_the_text_model)
        partial = Recommender.load(path, journal=True)
    partial.save(path)
    Journal(journal_beside(path)).shorten(partial.intake.cursor, partial.intake.left_out)
    assert Journal(journal_beside(path)).length() == 2
    whole = Recommender.load(path, journal=True)
    assert (likes_of(whole, "eve"), likes_of(whole, "bob")) == (["b1", "loaf"], ["b2"])


def test_an_erasure_does_not_wait_for_a_replay_and_reaches_other_processes(live, path, monkeypatch):
    def slowly(*arguments):
        live.remove_users("private-person")
        monkeypatch.undo()
        return take(*arguments)

    live.update_user("private-person", "b1")
    take = intake.Intake._take_changes
    monkeypatch.setattr(journal, "_PATIENCE", 0)
    monkeypatch.setattr(intake.Intake, "_take_changes", slowly)
    other = Recommender.load(path, journal=True)
    assert b"private-person" not in journal_beside(path).read_bytes()
    assert "private-person" in other.data.user_ids
    other.intake.catch_up()
    assert "private-person" not in other.data.user_ids


def test_a_killed_writers_journal_is_read_without_a_write(live, path, tmp_path):
    live.update_user("eve", "b1")
    script = (
        "import os, sqlite3, sys; db = sqlite3.connect(sys.argv[1]);"
        "db.execute('PRAGMA cache_size=1');"
        "db.execute('UPDATE entries SET change = zeroblob(9999999)'); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, journal_beside(path)], check=True)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert any(file.name.endswith("-journal") for file in before)
    tmp_path.chmod(0o555)
    try:
        assert likes_of(Service(path, journal_beside(path), False).answers, "eve") == ["b1"]
    finally:
        tmp_path.chmod(0o755)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_model_that_lacks_what_was_shortened_says_so(live, path):
    live.update_user("eve", "b1")
    Journal(journal_beside(path)).shorten(live.intake.cursor, ())
    with pytest.warns(UserWarning, match="shortened for another model"):
        Recommender.load(path, journal=True)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("PRAGMA user_version = 9", "newer cdlkeras"),
        ("UPDATE entries SET change = '[[[1]]'", "restore the file"),
        ("UPDATE entries SET change = '[[[1]],[],[]]'", "restore the file"),
        ("DELETE FROM about", "restore the file"),
    ],
)
def test_a_damaged_journal_is_refused(damage, message, live, path):
    live.update_user("eve", "b1")
    with closing(sqlite3.connect(journal_beside(path))) as db, db:
        db.execute(damage)
    with pytest.raises(JournalError, match=message):
        Journal(journal_beside(path)).read(Cursor())
