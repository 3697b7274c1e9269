"""Changes, in any order and from any thread, against a plain reference model."""

import shutil
import sys
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pyarrow.parquet
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    rule,
    run_state_machine_as_test,
)

import cdlkeras
from cdlkeras import CDLError, Dataset, Recommender
from tests.support import dense_equation, finish, ids_of, start_python

USERS = st.sampled_from(["u0", "u1", "ann", "bob"])
ITEMS = st.sampled_from(["b0", "b1", "b2", "b3", "x", "y"])
TEXTS = st.sampled_from(["rye scones", "owls and herons", "chess gambits"])


class Reference:
    """Dicts of vectors, and the paper's equation for a user."""

    def __init__(self, model):
        data = model.data
        self.settings = model.hyperparameters()
        self.items = dict(zip(data.item_ids, model.item_factors.numpy().astype(float), strict=True))
        self.users = dict(zip(data.user_ids, model.user_factors.numpy(), strict=True))
        self.codes = dict(zip(data.item_ids, model.encode(data.content.titles), strict=True))
        self.swept = model.item_factors.numpy().astype(float)
        self.likes = {
            user: dict.fromkeys(data.item_ids.take(data.likes[[row]].indices), True)
            for row, user in enumerate(data.user_ids)
        }
        self.changed = set()
        self.texts = dict(zip(data.item_ids, data.content.texts, strict=True))
        self.listed = set(data.item_ids)
        self.trained = set(data.item_ids)

    def solve(self, user):
        a, b, lambda_u = (self.settings[name] for name in ("a", "b", "lambda_u"))
        matrix, right = dense_equation(np.zeros(len(self.swept)), self.swept, a, b, lambda_u, 0)
        for item in (item for item, liked in self.likes[user].items() if liked):
            vector = self.items[item]
            matrix += (a - b * (item in self.trained)) * np.outer(vector, vector)
            right += a * vector
        self.users[user] = np.linalg.solve(matrix, right)


@pytest.mark.filterwarnings("ignore:.*(users have no likes|are listed again)")
@pytest.mark.parametrize(("load", "runs"), [(Recommender.load, 25), (cdlkeras.load, 4)])
def test_any_order_of_changes_equals_the_reference(load, runs, plain, plain_path, tmp_path):
    class Machine(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.ours = load(plain_path)
            self.theirs = Reference(plain)

        def refused(self, allowed, change):
            if allowed:
                change()
            else:
                with pytest.raises(CDLError):
                    change()
            return not allowed

        @rule(user=USERS, liked=st.lists(ITEMS, max_size=3), disliked=st.lists(ITEMS, max_size=1))
        def update_user(self, user, liked, disliked):
            known = {*liked, *disliked} <= self.theirs.items.keys()
            change = partial(self.ours.update_user, user, liked, disliked=disliked)
            if not self.refused(known, change):
                is_liked = self.theirs.likes.setdefault(user, {})
                is_liked |= dict.fromkeys(liked, True) | dict.fromkeys(disliked, False)
                self.theirs.changed.add(user)
                self.theirs.solve(user)

        @rule(item=ITEMS, text=TEXTS, may_exist=st.booleans())
        def put_item(self, item, text, may_exist):
            theirs = self.theirs
            put = self.ours.update_items if may_exist else self.ours.add_items
            if not self.refused(may_exist or item not in theirs.listed, lambda: put(item, text)):
                offset = theirs.items.get(item, 0) - theirs.codes.get(item, 0)
                theirs.codes[item] = plain.encode(text)
                theirs.items[item] = theirs.codes[item] + offset
                if not may_exist or text != theirs.texts.get(item):
                    theirs.listed.add(item)
                theirs.texts[item] = text
                for user in theirs.changed & theirs.users.keys():
                    theirs.solve(user)

        @rule(items=st.lists(ITEMS, max_size=2))
        def remove_items(self, items):
            are_listed = {*items} <= self.theirs.listed
            if not self.refused(are_listed, partial(self.ours.remove_items, items)):
                self.theirs.listed -= {*items}

        @rule(user=USERS)
        def remove_user(self, user):
            if not self.refused(user in self.theirs.users, lambda: self.ours.remove_users(user)):
                del self.theirs.users[user], self.theirs.likes[user]

        @rule()
        def save_and_load(self):
            self.ours.save(tmp_path / "model.keras")
            self.ours = load(tmp_path / "model.keras")

        @invariant()
        def answers_alike(self):
            theirs = self.theirs
            for user in {"u0", "u1", "u2", "ann", "bob"} & theirs.users.keys():
                actual = {item.item_id: item.score for item in self.ours.recommend(user, 999)}
                unseen = theirs.listed - theirs.likes[user].keys()
                expected = {item: theirs.users[user] @ theirs.items[item] for item in unseen}
                assert actual == pytest.approx(expected, abs=1e-4)
            counts = dict.fromkeys(theirs.listed, 0)
            for is_liked in theirs.likes.values():
                for item in is_liked.keys() & counts.keys():
                    counts[item] += is_liked[item]
            popular = self.ours.recommend("nobody", 999, fallback="popular")
            assert {item.item_id: item.score for item in popular} == counts

        def teardown(self):
            assert list(self.ours.data.user_ids) == list(self.theirs.users)

    quick = settings(
        max_examples=runs,
        stateful_step_count=20,
        phases=[Phase.generate],  # shrinking would take minutes
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(Machine, settings=quick)


@pytest.mark.parametrize("kind", ["answers", "model"])
def test_threads_lose_no_change_and_see_no_half_of_one(kind, request, tmp_path):
    model = request.getfixturevalue(kind)
    done = threading.Event()

    def write(worker):
        for number in range(25):
            pair = [f"{worker}-{number}-{half}" for half in "ab"]
            model.add_items(pair, ["rye", "owls"])
            model.update_users({"shared": pair, f"own{worker}": pair})

    def read():
        while not done.is_set():
            first, second = model.recommend(["shared", "u1"], 999)
            for entries in (first, second):
                halves = [item[-1] for item in ids_of(entries) if "-" in item]
                assert halves.count("a") == halves.count("b")

    def save():
        while not done.is_set():
            model.save(tmp_path / "model.keras")
            data = Recommender.load(tmp_path / "model.keras").data
            assert data.likes[data.user_ids.rows("shared")].nnz % 2 == 1

    model.update_user("shared", "b1")
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    with ThreadPoolExecutor(6) as pool:
        watchers = [pool.submit(read), pool.submit(save)]
        try:
            list(pool.map(write, range(4)))
        finally:
            done.set()
            sys.setswitchinterval(interval)
        for watcher in watchers:
            watcher.result()
    assert len(model.explain("shared", "b2").reasons) == 201


def test_commands_that_change_one_file_at_once_lose_nothing(model_path, tmp_path):
    path = shutil.copy(model_path, tmp_path / "model.keras")
    change = ("-m", "cdlkeras", "update-user", path, "--user", "eve", "--out", path, "--liked")
    for command in [start_python(*change, f"b{number}") for number in range(6)]:
        finish(command)
    assert len(Recommender.load(path).explain("eve", "b9").reasons) == 6


def test_a_refused_change_changes_nothing(answers):
    before = answers.recommend(["u1", "u2"], 300)
    with pytest.raises(CDLError, match="Unknown item id: 'zz'"):
        answers.update_users({"u1": ["b5"], "eve": ["b6"], "u2": ["zz"]})
    with pytest.raises(CDLError, match="Already known"):
        answers.add_items(["fresh", "b1"], ["rye", "rye"])
    with pytest.raises(CDLError, match="Unknown item id"):
        answers.remove_items(["b1", "zz"])
    assert answers.recommend(["u1", "u2"], 300) == before
    assert "eve" not in answers.data.user_ids


def test_a_removed_user_is_gone_from_the_file(model, tmp_path):
    model.update_user("private-person", ["b1", "b2"])
    vector = model.user_factors.numpy()[-1].tobytes()

    def traces():
        model.save(tmp_path / "model.keras")
        with zipfile.ZipFile(tmp_path / "model.keras") as archive:
            content = b"".join(map(archive.read, archive.namelist()))
        return b"private-person" in content, vector in content

    assert traces() == (True, True)
    model.remove_users("private-person")
    assert traces() == (False, False)


def test_a_removed_item_stays_out_of_exports_and_further_training(model, split, tmp_path):
    best = model.recommend("u1", 1)[0].item_id
    model.remove_items(best)
    model.fit(split[0], epochs=1, verbose=0)
    assert best not in ids_of(model.recommend("u1", 999) + model.similar_items("b0", 999))
    assert model.recommend("u1", only=[best]) == []
    model.export_vectors(tmp_path / "vectors")
    ids = pyarrow.parquet.read_table(tmp_path / "vectors" / "items.parquet")["item_id"].to_pylist()
    assert (len(ids), best in ids) == (199, False)


def test_an_item_with_no_known_word_says_so(answers):
    with pytest.warns(UserWarning, match="no word that the model knows.*'mystery'"):
        answers.add_items("mystery", "zzz qqq")
    for question in (answers.similar_items, answers.likely_users):
        with pytest.raises(CDLError, match="no likes and no word"):
            question("mystery")
    assert "mystery" not in ids_of(answers.similar_items("b1", 999))
    answers.update_items("mystery", "rye sourdough")
    assert answers.similar_items("mystery", 1)[0].score > 0.5


def test_the_models_own_threshold_holds_for_a_days_ratings():
    def read(users, items, ratings):
        titles = {"item": list("xyz"), "title": ["red hat", "red cap", "blue cap"]}
        return Dataset.from_files({"user": users, "item": items, "rating": ratings}, titles)

    def likes(model):
        pairs = zip(*model.data.likes.nonzero(), strict=True)
        return {model.data.user_ids[u] + model.data.item_ids[i] for u, i in pairs}

    model = cdlkeras.CDL(4)
    model.fit(read(["a", "b"], ["x", "y"], [5, 4]), epochs=1, verbose=0)
    model.fit(read(["a", "c"], ["y", "z"], [2, 1]), epochs=1, verbose=0)
    model.update_users(read(["d"], ["x"], [3]))
    assert likes(model) == {"ax", "by"}
    assert ids_of(model.recommend("a")) == ["z"]
    model.update_users(read(["e", "e", "e"], ["x", "y", "z"], [10, 4, 3]))
    assert likes(model) == {"ax", "by", "ex", "ey"}


def test_counts_can_be_added_to_the_old_ones():
    def plays(count):
        return Dataset.from_files({"user": ["a"], "item": ["x"], "plays": [count]}, titles)

    titles = {"item": list("xy"), "title": ["red hat", "red cap"]}
    model = cdlkeras.CDL(4)
    model.fit(plays(50), epochs=1, verbose=0)
    model.fit(plays(1), epochs=1, verbose=0, add_counts=True)
    model.update_users(plays(3), add_counts=True)
    model.update_user("a", "x", add_counts=True)
    model.update_user("a", "x")
    assert model.data.likes.data == pytest.approx([1 + np.log(55)])
    model.fit(plays(2), epochs=1, verbose=0)
    assert model.data.likes.data == pytest.approx([1 + np.log(2)])
    model.update_users(plays(7))
    assert model.data.likes.data == pytest.approx([1 + np.log(7)])
