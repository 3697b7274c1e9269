"""Each job, stopped at every write, sync and rename in turn, by a kill and by a full disk."""

import errno
import io
import os
import shutil
import sqlite3
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from unittest import mock

import pytest

import cdlkeras
from cdlkeras import CDLError, Recommender
from cdlkeras.cli.main import main
from cdlkeras.jobs import backups, retraining
from cdlkeras.jobs.rolling_back import rollback
from cdlkeras.storage.beside import previous_of
from cdlkeras.storage.commit import Commit, committing
from cdlkeras.storage.files import replacing_folder, settle
from cdlkeras.storage.journal import Cursor, Journal, journal_beside
from tests.recovery.helpers import files_holding, likes_of, post, retrain
from tests.support import ids_of, log_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MODEL = "shop/model.keras"
NOW = 1_700_200_000
# What may need room on the disk, and what only changes names.
WRITES = [(os, "fsync"), (os, "mkdir"), (io, "open"), (shutil, "copyfile"), (sqlite3, "connect")]
RENAMES = [(os, "rename"), (os, "replace"), (os, "unlink"), (os, "rmdir")]


@contextmanager
def before_each_step(action):
    """Call `action(function's name)` before whatever changes the disk."""
    is_acting = False

    def watched(name, real):
        def call(*arguments, **keywords):
            nonlocal is_acting
            mode = (*arguments[1:], keywords.get("mode", "r"))[0]
            only_reads = (name == "open" and "r" in mode) or "mode=ro" in str(arguments[0])
            if not (is_acting or only_reads):
                is_acting = True
                try:
                    action(name)
                finally:
                    is_acting = False
            return real(*arguments, **keywords)

        return call

    with ExitStack() as stack:
        for module, name in (*WRITES, *RENAMES):
            stack.enter_context(
                mock.patch.object(module, name, watched(name, getattr(module, name)))
            )
        yield


@contextmanager
def using(root):
    with mock.patch.object(tempfile, "tempdir", str(root / "tmp")):
        yield


def tell(path, user, item):
    model = Recommender.load(path)
    model.intake.follow(Journal(journal_beside(path)), writable=True)
    model.update_user(user, item, time=NOW)
    return model


@pytest.fixture(scope="module")
def shop(timed_path, tmp_path_factory):
    """A model with a copy for rollback, a journal, and a backup that has neither as it is now."""
    root = tmp_path_factory.mktemp("stops")
    for name in ("shop", "tmp"):
        (root / name).mkdir()
    path = shutil.copy(timed_path, root / MODEL)
    tell(path, "person-ann", "b1")
    backups.backup(path, root / "backup")
    items = {"item": ["junk"], "title": ["junk"]}
    retrain(path, log_table([("person-bad", "junk", NOW)]), items)
    with Recommender.editing(path) as model:
        model.update_user("person-cy", "junk", time=NOW)  # which a rollback moves to the journal
    tell(path, "person-ann", "b2")
    tell(path, "person-bob", "b3").remove_users("u7")
    return root


def _retrain(root):
    # The stops that matter come after the training, which is stood in for.
    def trained(*_):
        model = cdlkeras.load(root / MODEL)
        model.update_user("person-new", "b4", time=NOW)
        return model

    with mock.patch.object(retraining, "_trained_without", trained):
        retrain(root / MODEL)


def _erase(root):
    path = str(root / MODEL)
    if main(["remove-users", path, "--user", "person-ann", "--out", path]):
        raise CDLError("refused")


JOBS = {
    "save": lambda root: Recommender.load(root / MODEL, journal=True).save(root / MODEL),
    "retrain": _retrain,
    "rollback": lambda root: rollback(root / MODEL),
    "backup": lambda root: backups.backup(root / MODEL, root / "backup"),
    "restore": lambda root: backups.restore(root / "backup", root / MODEL),
    "erasure": _erase,
}


def next_command_sees(root):
    """Describe all files, as they are once the model and the backup have been opened."""
    seen = {}
    with using(root):
        for path in (root / MODEL, root / "backup/model.keras"):
            for model in filter(os.path.exists, (path, previous_of(path))):
                data = Recommender.load(model).data
                people = sorted(user for user in data.user_ids if not user.startswith("u"))
                seen[model.relative_to(root)] = (people, data.likes.nnz, len(data.user_ids))
            changes = Journal(journal_beside(path)).read(Cursor()).changes.values()
            seen[journal_beside(path).relative_to(root)] = (
                sorted(event[:2] for change in changes for event in change.events),
                {erasure.digest for change in changes for erasure in change.erasures},
            )
    backups._verified(root / "backup")
    # Keras makes empty folders of its own whenever it saves or loads.
    files = {*root.rglob("*")} - {*root.glob("tmp/tmp*/**/")}
    names = {str(file.relative_to(root)) for file in files}
    kept = (".lock", ".retraining", ".journal-journal")
    return seen, {name for name in names if not name.endswith(kept)}


def copy_of(root, place):
    shutil.rmtree(place, ignore_errors=True)
    return shutil.copytree(root, place, ignore_dangling_symlinks=True)


@pytest.mark.parametrize("job", JOBS)
def test_after_a_kill_the_next_command_sees_the_old_state_or_the_new(shop, tmp_path, job):
    root = copy_of(shop, tmp_path / "work")
    old = next_command_sees(root)
    found = []

    def look(_):
        # A kill leaves just what is on the disk by then, and no lock.
        found.append(next_command_sees(copy_of(root, tmp_path / "killed")))

    with using(root), before_each_step(look):
        JOBS[job](root)
    new = next_command_sees(root)
    assert new != old
    turn = found.index(new)
    assert turn > 0
    assert found == [old] * turn + [new] * (len(found) - turn)


@pytest.mark.parametrize("job", JOBS)
def test_after_a_full_disk_it_does_too_and_the_job_can_be_repeated(shop, tmp_path, job):
    root = copy_of(shop, tmp_path / "work")
    old = next_command_sees(root)
    JOBS[job](root)
    new = next_command_sees(root)
    for room in count():
        steps = []

        def write(name, room=room, steps=steps):
            if name in dict(map(reversed, WRITES)) or len(steps) == room:
                steps.append(name)
                if len(steps) > room and name == "connect":
                    error = sqlite3.OperationalError("database or disk is full")
                    error.sqlite_errorname = "SQLITE_FULL"
                    raise error
                if len(steps) > room:
                    raise OSError(errno.ENOSPC, "No space left on device")

        root = copy_of(shop, tmp_path / "work")
        has_failed = True
        with using(root), before_each_step(write), suppress(OSError, CDLError, sqlite3.Error):
            JOBS[job](root)
            has_failed = False
        assert next_command_sees(root) in ([old, new] if has_failed else [new]), steps
        if job == "erasure":
            _erase(root)
            assert files_holding(root / "shop", "person-ann") == []
        if len(steps) <= room:
            break
    assert room > 5


def test_a_running_server_completes_a_killed_restore_before_it_takes_an_erasure(
    path, client, tmp_path
):
    post(client, "person-ann", "b1")
    backups.backup(path, tmp_path / "backup")
    with mock.patch.object(Commit, "finish"):
        backups.restore(tmp_path / "backup", path)
    assert client.delete("/users/person-ann").status_code == 200
    assert likes_of(path, "person-ann") is None


def test_a_killed_backup_is_cleared_by_the_next_command_on_the_model(path, tmp_path):
    (tmp_path / "monday").mkdir()
    with mock.patch.multiple(Commit, decide=mock.DEFAULT, finish=mock.DEFAULT):
        backups.backup(path, tmp_path / "monday")
    assert os.listdir(tmp_path / "monday")
    Recommender.load(path)
    assert os.listdir(tmp_path / "monday") == []


def test_a_commit_over_two_folders_is_finished_from_either(tmp_path):
    root = tmp_path / "work"
    files = ["a/one", "b/two"]
    for name in files:
        (root / name).parent.mkdir(parents=True)
        (root / name).write_text("old")
    found = set()

    def look(_):
        for first in files:
            killed = copy_of(root, tmp_path / "killed")
            settle(killed / first)
            found.add(tuple((killed / name).read_text() for name in files))
            assert [file.name for file in (killed / first).parent.iterdir()] == [first[2:]]

    with before_each_step(look), committing(root / files[0]) as commit:
        for name in files:
            commit.draft(root / name).write_text("new")
    assert found == {("old", "old"), ("new", "new")}


def test_a_folder_is_filled_in_place_and_synced_before_anything_is_replaced(tmp_path):
    for name in ("lost+found", "part", "stale"):
        (tmp_path / name).mkdir()
    (tmp_path / "part/old").touch()
    folder = tmp_path.stat().st_ino
    synced = set()

    def note_sync(file):
        if (tmp_path / "part/old").exists():
            synced.add(os.fstat(file).st_ino)

    with mock.patch("os.fsync", note_sync), replacing_folder(tmp_path, ["part", "stale"]) as draft:
        (draft / "part").mkdir()
        (draft / "part/new").touch()
    assert sorted(file.name for file in tmp_path.rglob("*")) == ["lost+found", "new", "part"]
    assert tmp_path.stat().st_ino == folder
    assert (tmp_path / "part/new").stat().st_ino in synced


@pytest.mark.parametrize("then_saved", [False, True])
def test_a_rollback_drops_a_bad_exports_item_and_guest_whatever_came_after(
    path, client, then_saved
):
    retrain(path, log_table([("guest", "b9", NOW)]), {"item": ["junk"], "title": ["junk"]})
    client.post("/reload")
    client.put("/items/junk", json={"tags": ["sale"]}).raise_for_status()
    post(client, "guest", "b5", NOW + 60)
    client.post("/users/guest/merge", json={"into": "account"}).raise_for_status()
    assert likes_of(path, "account") == {"b5", "b9"}
    if then_saved:
        Recommender.load(path, journal=True).save(path)
        journal_beside(path).unlink()
    rollback(path)
    model = Recommender.load(path, journal=True)
    assert "junk" not in ids_of(model.recommend("u1", 300))
    assert likes_of(path, "account") == {"b5"}
