"""Events, sign-ins, erasures, nightly exports, a bad night and a restore, beside a plain ledger."""

import copy
import random
from unittest import mock

import pytest

from cdlkeras import Recommender
from cdlkeras.jobs import backups, rolling_back
from cdlkeras.jobs.export_check import WrongExport
from cdlkeras.serving.http.service import Service
from cdlkeras.storage.journal import journal_beside
from tests.recovery.helpers import files_holding, retrain
from tests.support import log_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DAY = 86_400
ITEMS = [f"b{n}" for n in range(8)]


class Ledger:
    """What the model should know: each person's last word on each item."""

    def __init__(self):
        self.words = {}
        self.accounts = {}
        self.erased = set()

    def note(self, user, item, when, is_like):
        user = self.accounts.get(user, user)
        if user not in self.erased:
            self.words[user, item] = max((when, is_like), self.words.get((user, item), (0, False)))

    def sign_in(self, guest, account):
        self.accounts[guest] = account
        for user, item in [pair for pair in self.words if pair[0] == guest]:
            self.note(guest, item, *self.words.pop((user, item)))

    def erase(self, user):
        self.erased.add(user)
        self.words = {pair: word for pair, word in self.words.items() if pair[0] != user}


class Shop:
    def __init__(self, path, seed):
        self.path = path
        self.rng = random.Random(seed)
        self.now = 1_700_200_000
        self.ledger = Ledger()
        self.customers = [f"person-{n:02}" for n in range(14)]
        self.orders = []  # the shop's own database, which forgets nobody
        self.start()

    def start(self):
        self.service = Service(self.path, journal_beside(self.path), True)

    def tell(self, user, ago=0):
        self.now += 7
        item = self.rng.choice(ITEMS)
        when = self.now - ago
        is_like = self.rng.random() < 0.75
        kind = "liked" if is_like else "disliked"
        self.service.answers.update_user(user, **{kind: item}, time=when)
        self.ledger.note(user, item, when, is_like)
        if is_like:
            self.orders.append((user, item, when))

    def day(self, number):
        self.now += DAY
        for _ in range(6):
            self.tell(self.rng.choice(self.customers), ago=self.rng.uniform(0, 5000))
        self.orders.append((self.rng.choice(self.customers), self.rng.choice(ITEMS), self.now - 3))

        guest = f"person-guest-{number:02}"
        account = self.rng.choice(self.customers)
        self.tell(guest, ago=1)
        self.service.answers.merge_users(guest, account)
        self.ledger.sign_in(guest, account)
        self.tell(guest, ago=20)

        if number % 4 == 3:
            leaver = self.customers.pop(self.rng.randrange(len(self.customers)))
            self.service.answers.remove_users(leaver, unknown="ignore")
            self.ledger.erase(leaver)
            self.tell(leaver, ago=100)

    def night(self):
        retrain(self.path, log_table(self.orders))
        self.service.reload()
        for row in self.orders:
            self.ledger.note(*row, True)
        for user in (*self.ledger.erased, *self.ledger.accounts):
            assert files_holding(self.path.parent, user) == []

    def bad_night(self):
        swapped = log_table([(item, user, when) for user, item, when in self.orders])
        with pytest.raises(WrongExport):
            retrain(self.path, swapped)
        retrain(self.path, swapped, force=True)
        self.service.reload()

    def check(self):
        for model in (self.service.answers, Recommender.load(self.path, journal=True)):
            data = model.data
            standing = {}
            for matrix, is_like in ((data.likes, True), (data.dismissed, False)):
                for user, item in zip(*matrix.nonzero(), strict=True):
                    if not data.user_ids[user].startswith("u"):
                        standing[data.user_ids[user], data.item_ids[item]] = is_like
            assert standing == {pair: word[1] for pair, word in self.ledger.words.items()}
            assert len(data.item_ids) == 200


def test_a_month_in_a_shop(path, tmp_path):
    shop = Shop(path, seed=0)
    with mock.patch("time.time", lambda: shop.now):
        for number in range(30):
            shop.day(number)
            if number in (4, 9, 18, 29):
                shop.night()
            if number == 13:
                shop.bad_night()
            if number == 15:
                rolling_back.rollback(path)
                shop.service.reload()
            if number == 21:
                backups.backup(path, tmp_path / "backup")
                at_backup = copy.deepcopy(shop.ledger)
            if number == 24:
                backups.restore(tmp_path / "backup", path)
                shop.start()
                at_backup.accounts = shop.ledger.accounts
                for user in shop.ledger.erased:
                    at_backup.erase(user)
                shop.ledger = at_backup
            if number not in (13, 14):
                shop.check()
