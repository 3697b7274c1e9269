"""Changes, old exports, retrains, restarts, kills, failed writes and restores, in any order."""

import random
import shutil
import sqlite3
from collections import defaultdict
from contextlib import closing
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

import cdlkeras
from cdlkeras import Dataset, Recommender
from cdlkeras.data.history.forgetting import after_fit
from cdlkeras.data.history.merging import merged
from cdlkeras.recommending.encoding import SavedEncoder
from cdlkeras.serving.http.service import Service
from cdlkeras.storage import archive, journal
from cdlkeras.storage.journal import Journal, JournalError, journal_beside
from tests.support import log_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

USERS = ["ann", "bob", "eve"]
ITEMS = ["b0", "b1", "b2", "b3"]
START = 1_700_000_001  # a row at a full minute could be any event of that minute


class Killed(BaseException):
    pass


class Shop:
    """The real thing beside a reference, which is a list of everything that ever happened."""

    def __init__(self, model_path, folder, rng):
        self.path = shutil.copy(model_path, folder / "m.keras")
        self.rng = rng
        self.now = START
        self.facts = defaultdict(list)
        self.erased = {}
        self.removed = set()
        self.titles = dict(
            zip(ITEMS, Recommender.load(model_path).data.content.titles, strict=False)
        )
        self.first_titles = dict(self.titles)
        self.exports = []
        self.orders = []
        self.backup = folder / "backup"
        self.restart()

    def restart(self):
        self.service = Service(self.path, journal_beside(self.path), True)

    def tick(self):
        self.now += 10
        return self.now

    def change(self, make):
        with mock.patch("time.time", return_value=self.tick()), self.service.changing() as answers:
            make(answers)

    def act(self):
        user = self.rng.choice(USERS)
        item = self.rng.choice(ITEMS)
        kind = self.rng.choice(["liked", "liked", "disliked", "undo"])
        late = self.rng.random() < 0.3
        when = self.now - self.rng.uniform(1, 99) if late else None
        self.change(lambda answers: answers.update_user(user, **{kind: item}, time=when))
        self.facts[user, item].append((when or self.now, kind))
        if kind == "liked":
            self.orders.append((user, item, when or self.now))

    def order_in_the_shop_alone(self):
        self.orders.append((self.rng.choice(USERS), self.rng.choice(ITEMS), self.tick()))
        self.exports.append(list(self.orders))

    def erase(self):
        user = self.rng.choice(USERS)
        self.change(lambda answers: answers.remove_users(user, unknown="ignore"))
        self.erased[user] = self.now
        assert f'"{user}"'.encode() not in journal_beside(self.path).read_bytes()

    def edit(self):
        item = self.rng.choice(ITEMS)
        title = f"rye {self.now}"
        self.change(lambda answers: answers.update_items(item, title))
        self.titles[item] = title
        self.removed.discard(item)

    def remove(self):
        item = self.rng.choice(ITEMS)
        self.change(lambda answers: answers.remove_items(item, unknown="ignore"))
        self.removed.add(item)

    def fail_to_write(self):
        def full(transaction, *arguments):
            append(transaction, *arguments)
            raise sqlite3.OperationalError("database or disk is full")

        append = journal.Transaction.append
        with mock.patch.object(journal.Transaction, "append", full), pytest.raises(JournalError):
            self.change(lambda answers: answers.update_user("ann", self.rng.choice(ITEMS)))

    def back_up(self):
        self.service.catch_up()
        with (
            closing(sqlite3.connect(journal_beside(self.path))) as source,
            closing(sqlite3.connect(self.backup)) as copy,
        ):
            source.backup(copy)

    def lose_the_journal(self):
        """Under a running server, which notices at its next look or its next write."""
        journal_beside(self.path).unlink()
        if self.backup.exists() and self.rng.random() < 0.7:
            shutil.copy(self.backup, journal_beside(self.path))
        self.rng.choice([self.service.catch_up, self.act])()

    def retrain(self):
        """With any export so far. A change comes during it, and it may be killed at either step."""
        rows = self.rng.choice([[("u0", "b9", 1)], *self.exports])
        likes = log_table(rows)
        items = {"item": ITEMS, "title": list(self.first_titles.values())}
        data = Dataset.from_files(likes, items, known_items=["b9"])
        fate = self.rng.random()
        try:
            self.run_retrain(data, killed_before_saving=fate < 0.15, killed_after=fate > 0.8)
        except Killed:
            if fate < 0.15:
                return
        for user, item, when in rows:
            self.facts[user, item].append((when, "liked"))
        self.rng.choice([self.service.reload, self.restart])()

    def run_retrain(self, data, killed_before_saving, killed_after):
        """The same steps without the training, so that there can be many."""
        learned, network = archive.read(self.path)
        answers = Recommender.load(self.path, journal=True)
        both = merged(answers.data, data)
        self.act()
        if killed_before_saving:
            raise Killed
        factors = replace(learned.factors, users=np.zeros((len(both.user_ids), 16), np.float32))
        both = after_fit(both)
        scoring = replace(learned.scoring, popularity=np.zeros(0))
        new = replace(learned, data=both, factors=factors, scoring=scoring)
        answers = Recommender(new, SavedEncoder(network), network)
        its_journal = Journal(journal_beside(self.path))
        answers.intake.follow(its_journal)
        answers.save(self.path)
        self.act()
        if killed_after:
            raise Killed
        its_journal.shorten(answers.intake.cursor, answers.intake.left_out)

    def expected_of(self, user):
        """By item, the user's last word since any erasure. A like keeps its first time."""
        last_words = {}
        for item in ITEMS:
            for when, kind in sorted(self.facts[user, item]):
                if when <= self.erased.get(user, 0):
                    continue
                was_liked = item in last_words and last_words[item][0] == "liked"
                if kind != "liked":
                    last_words[item] = (kind, None)
                elif not was_liked:
                    last_words[item] = (kind, when)
        return last_words

    @staticmethod
    def actual_of(user, data):
        (row,) = data.user_ids.rows([user])
        actual = {}
        for entry in range(data.likes.indptr[row], data.likes.indptr[row + 1]):
            assert data.likes.data[entry] == 1
            actual[data.item_ids[data.likes.indices[entry]]] = ("liked", data.times[entry])
        for column in data.dismissed[[row]].indices:
            actual[data.item_ids[column]] = ("disliked", None)
        return actual

    def check(self):
        data = self.service.answers.data
        for user in USERS:
            expected = self.expected_of(user)
            assert (user in data.user_ids) == bool(expected)
            if expected:
                standing = {item: word for item, word in expected.items() if word[0] != "undo"}
                assert self.actual_of(user, data) == standing
        assert data.content.titles[:4] == list(self.titles.values())
        assert set(data.item_ids.take(data.removed.nonzero()[0])) == self.removed

    def run(self, steps):
        moves = [self.erase, self.edit, self.remove, self.fail_to_write, self.back_up]
        moves += [self.lose_the_journal, self.restart, self.retrain, self.order_in_the_shop_alone]
        for _ in range(steps):
            self.rng.choice(moves + 4 * [self.act])()
            self.check()
        self.restart()
        self.check()


class TrainingShop(Shop):
    def run_retrain(self, data, killed_before_saving, killed_after):
        def saving(model, path, *arguments):
            if path == self.path:
                self.act()
                if killed_before_saving:
                    raise Killed
            save(model, path, *arguments)
            if path == self.path and killed_after:
                raise Killed

        save = cdlkeras.CDL.save
        with mock.patch.object(cdlkeras.CDL, "save", saving):
            cdlkeras.retrain(self.path, data, epochs=1, verbose=False)


@pytest.mark.parametrize("seed", range(12))
def test_nothing_is_lost_doubled_or_brought_back(seed, plain_path, tmp_path):
    Shop(plain_path, tmp_path, random.Random(seed)).run(70)


def test_the_same_with_real_training(plain_path, tmp_path):
    shop = TrainingShop(plain_path, tmp_path, random.Random(0))
    shop.run(50)
    shop.retrain()
    shop.run(5)
