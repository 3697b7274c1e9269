"""What we build on: proxies, SQLite's locks, containers, hubs and other people's types."""

import http.client
import os
import sqlite3
import threading
import tracemalloc
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from cdlkeras import Dataset, system
from cdlkeras.data.text.model_files import ModelFiles
from cdlkeras.storage import journal
from cdlkeras.storage.changes import Change, Event
from cdlkeras.storage.files import is_locked, locked
from tests.support import PATIENCE, TOKEN, run_python

ROWS = [(f"u{n // 5}", f"b{n % 7}") for n in range(50)]
TRY_TO_WRITE = """
import sqlite3, sys
try:
    sqlite3.connect(sys.argv[1], 0).execute("BEGIN IMMEDIATE")
except sqlite3.OperationalError as error:
    print(error)
"""


def is_locked_for_others(path):
    return "locked" in run_python("-c", TRY_TO_WRITE, path)[0]


def database(path, mode="WAL"):
    db = sqlite3.connect(path, isolation_level=None)
    db.executescript(f"PRAGMA journal_mode = {mode}; CREATE TABLE likes (user_id, item_id)")
    db.executemany("INSERT INTO likes VALUES (?, ?)", ROWS)
    return closing(db)


def test_a_refusal_reaches_a_sender_who_is_still_sending(start):
    port = start().base_url.port
    cases = [("/events", "wrong", 401), ("/users/u1/likes", TOKEN, 413)]
    for route, token, status in cases * 10:
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)) as link:
            headers = {"Authorization": f"Bearer {token}", "Connection": "close"}
            link.request("POST", route, b" " * 7_000_000, headers)
            assert link.getresponse().status == status


@pytest.mark.parametrize("where", ["in the body", "in an event", "in every event"])
def test_many_faults_cost_little_more_than_parsing(client, where):
    keys = dict.fromkeys(map(str, range(50_000)), 0)
    bodies = {
        "in the body": {"events": []} | keys,
        "in an event": {"events": [keys]},
        "in every event": {"events": [{"x": 0}] * 20_000},
    }
    tracemalloc.start()
    status = client.post("/events", json=bodies[where]).status_code
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (status, peak < 15e6) == (422, True)


@pytest.mark.parametrize("mode", ["WAL", "DELETE"])
@pytest.mark.parametrize("given", ["shop.db", "shop.db/likes", "."])
def test_reading_a_database_keeps_its_owners_lock(mode, given, tmp_path):
    with database(tmp_path / "shop.db", mode) as db:
        db.execute("BEGIN IMMEDIATE")
        assert Dataset.from_files(tmp_path / given).likes.nnz == len(ROWS)
        assert is_locked_for_others(tmp_path / "shop.db")


def test_rows_that_are_still_in_the_log_are_read_through_a_link(tmp_path):
    with database(tmp_path / "shop.db"):
        (tmp_path / "link.db").symlink_to("shop.db")
        assert Dataset.from_files(tmp_path / "link.db").likes.nnz == len(ROWS)


def test_a_reader_of_the_journal_keeps_a_writers_lock(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_PATIENCE", 0.1)
    file = journal.Journal(tmp_path / "journal")
    file.require_writable()

    def read():
        with pytest.raises(journal.JournalError):
            file.length()

    with file.writing() as transaction:
        events = [Event(f"visitor-{n:032}", "b1", 1.7e9, 0) for n in range(50_000)]
        transaction.append(Change(events), journal.Cursor())
        reader = threading.Thread(target=read)
        reader.start()
        reader.join(10)
        assert is_locked_for_others(file.path)


def test_another_accounts_lock_file_still_locks(tmp_path, monkeypatch):
    (tmp_path / ".model.keras.lock").touch()
    monkeypatch.setattr(os, "access", lambda *_, **__: False)
    monkeypatch.setattr("filelock.FileLock", None)
    with locked(tmp_path / "model.keras"):
        assert is_locked(tmp_path / "model.keras")
    assert not is_locked(tmp_path / "model.keras")


def test_free_memory_counts_the_whole_container_but_not_its_cache(tmp_path, monkeypatch):
    files = {"max": "2000", "current": "1900", "memory.stat": "anon 1500\nfile 400\n"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(system, "_CONTAINERS", [(tmp_path, "max", "current", ("file",))])
    assert system.free_bytes() == 500


def test_infinite_times_are_unknown_and_periods_are_dates():
    likes = {"user": ["a", "b", "c"], "item": ["x", "y", "x"]}
    stamps = pa.array([2**63 - 1, 1_700_000_000_000_000, -(2**63) + 1], pa.timestamp("us"))
    for times in (stamps, ["infinity", "2023-11-14 22:13:20", "-infinity"]):
        data = Dataset.from_files(pa.table(likes | {"time": times}), time_column="time")
        np.testing.assert_array_equal(data.times, [np.nan, 1.7e9, np.nan])
    months = pd.PeriodIndex(["2023-11", "2023-12", "2024-01"], freq="M")
    times = Dataset.from_files(pd.DataFrame(likes | {"time": months})).times
    assert pd.to_datetime(times, unit="s").tolist() == months.start_time.tolist()


@pytest.mark.parametrize("status", [401, 404, 503])
def test_only_the_hubs_own_word_means_no_such_file(status, monkeypatch):
    def download(*_, **__):
        error = OSError(f"status {status}")
        error.response = SimpleNamespace(status_code=status, headers={})
        raise error

    monkeypatch.setattr("huggingface_hub.hf_hub_download", download)
    files = ModelFiles("example/none-such")
    if status == 404:
        assert files.path("modules.json") is None
    else:
        with pytest.raises(OSError, match="try again"):
            files.path("modules.json")
