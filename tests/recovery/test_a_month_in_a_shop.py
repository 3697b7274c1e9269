"""Events, edits, sign-ins, erasures, exports, a bad night and a restore, beside a plain ledger."""

import copy
import hashlib
import random
from collections import defaultdict
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from fastapi.testclient import TestClient

from cdlkeras import Dataset, Recommender
from cdlkeras.data.facts import items_of, users_of
from cdlkeras.data.history.occasions import Occasions
from cdlkeras.jobs import backups, rolling_back
from cdlkeras.jobs.export_check import WrongExport
from cdlkeras.serving.http.app import create_app
from cdlkeras.serving.http.service import Service
from cdlkeras.storage.journal import journal_beside
from tests.recovery.helpers import files_holding, post, retrain
from tests.serving.test_http import KEY
from tests.support import ids_of, small_model, standing_after

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DAY = 86_400
START = 1_700_200_000
ITEMS = [f"b{n}" for n in range(4)]
BRANDS = ["Acme", "Birch", "Cedar"]
# The shop's own names, with what each means to the ledger, and how often it comes.
EVENTS = {
    "Purchased": ("purchase", 8),
    "thumbs_up": ("like", 1),
    "page_view": ("view", 8),
    "not_interested": ("dislike", 1),
    "refund": ("refund", 2),
    "remove_from_cart": ("skip", 3),
    "undo": ("undo", 1),
    "not_clicked": (None, 2),
}
COLUMNS = ["user_id", "item_id", "event", "time"]


class Ledger:
    """What the model should know: all that each person did, and the catalogue."""

    def __init__(self, products):
        self.events = defaultdict(set)
        self.accounts = {}
        self.erased = set()
        self.products = copy.deepcopy(products)
        self.unlisted = set()

    def note(self, user, item, name, when):
        user = self.accounts.get(user, user)
        if user not in self.erased and EVENTS[name][0]:
            self.events[user, item].add((when, EVENTS[name][0]))

    def sign_in(self, guest, account):
        self.accounts[guest] = account
        for user, item in [pair for pair in self.events if pair[0] == guest]:
            self.events[account, item] |= self.events.pop((user, item))

    def erase(self, user):
        self.erased.add(user)
        for pair in [pair for pair in self.events if pair[0] == user]:
            del self.events[pair]

    def likes(self):
        """For each pair that stands: how often it was liked since it last was not, or else 0."""
        counts = {}
        for pair, dated in self.events.items():
            events = [event for _, event in sorted(dated)]
            count = 0
            for end, event in enumerate(events, 1):
                is_for = event in ("purchase", "like", "view")
                count = count + is_for if standing_after(events[:end]) else 0
            if standing_after(events) is not None:
                counts[pair] = count
        return counts


class Shop:
    def __init__(self, path, seed):
        self.path = path
        self.rng = random.Random(seed)
        self.now = START
        self.customers = [f"person-{n:02}" for n in range(10)]
        # The shop's own database, which forgets nobody.
        self.products = {
            f"b{n}": {"title": f"Lamp model{n}", "brand": BRANDS[n % 3]} for n in range(60)
        }
        self.orders = [
            (f"u{n // 6}", f"b{self.rng.randrange(60)}", "Purchased", START - 97 * n)
            for n in range(1, 900)
        ]
        self.ledger = Ledger(self.products)
        self.mailed = {}

        model = small_model()
        model.fit(Dataset.from_files(self.export(), self.item_table()), epochs=1, verbose=0)
        model.save(path)
        self.start()

    def start(self):
        self.service = Service(self.path, journal_beside(self.path), True)
        self.client = TestClient(create_app(self.service, "secret"), "http://localhost")
        self.client.headers.update(KEY)

    def export(self):
        """It has no milliseconds."""
        return pd.DataFrame(self.orders, columns=COLUMNS).astype({"time": int})

    def item_table(self):
        return pd.DataFrame([{"item_id": item} | cells for item, cells in self.products.items()])

    def happen(self, user, ago=0):
        self.now += 70
        (name,) = self.rng.choices(list(EVENTS), [odds for _, odds in EVENTS.values()])
        row = (user, self.rng.choice(ITEMS), name, self.now - ago - self.rng.random())
        self.orders.append(row)
        return row

    def tell(self, user, ago=0):
        row = _, item, name, when = self.happen(user, ago)
        assert "warnings" not in post(self.client, user, item, when, event=name)
        self.ledger.note(*row)

    def day(self, number):
        self.now += DAY
        for _ in range(10):
            self.tell(self.rng.choice(self.customers), ago=self.rng.uniform(0, 5000))
        self.happen(self.rng.choice(self.customers))  # at the till, so it is only in the export

        guest = f"person-guest-{number:02}"
        account = self.rng.choice(self.customers)
        self.tell(guest, ago=1)
        self.client.post(f"/users/{guest}/merge", json={"into": account}).raise_for_status()
        self.ledger.sign_in(guest, account)
        self.tell(guest, ago=90)

        if number % 6 == 3:
            leaver = self.customers.pop(self.rng.randrange(len(self.customers)))
            self.service.answers.remove_users(leaver, unknown="ignore")
            self.ledger.erase(leaver)
            self.tell(leaver, ago=200)
        self.change_the_catalogue(number)
        if number % 7 == 0:
            self.mail()

    def change_the_catalogue(self, number):
        item = self.rng.choice(list(self.products))
        column = self.rng.choice(["brand", "title"])
        cell = f"{column.title()}{number}x"
        self.service.answers.update_items(pd.DataFrame({"item_id": [item], column: [cell]}))
        self.products[item][column] = self.ledger.products[item][column] = cell
        if number % 5 == 0:
            del self.products[f"b{59 - number}"]

    def mail(self):
        lists = self.service.answers.recommend_each(
            k=3, exclude_pairs=self.mailed, fallback="popular"
        )
        for user, listed in lists:
            had = {item for owner, item in self.ledger.likes() if owner == user}
            assert not {*ids_of(listed)} & {*self.mailed.get(user, ()), *had, *self.ledger.unlisted}
            self.mailed.setdefault(user, []).extend(ids_of(listed))

    def night(self):
        retrain(self.path, self.export(), self.item_table(), remove_missing_items=True)
        self.service.reload()
        for row in self.orders:
            if not row[0].startswith("u"):
                self.ledger.note(*row)
        self.ledger.products |= copy.deepcopy(self.products)
        self.ledger.unlisted = self.ledger.products.keys() - self.products.keys()
        for user in (*self.ledger.erased, *self.ledger.accounts):
            assert files_holding(self.path.parent, user) == []

    def bad_night(self):
        export = self.export()
        hashed = export.user_id.map(lambda user: hashlib.sha1(user.encode()).hexdigest())
        with pytest.raises(WrongExport, match="known users"):
            retrain(self.path, export.assign(user_id=hashed)[export.time > START - DAY / 2])
        swapped = export.assign(user_id=export.item_id, item_id=export.user_id)
        with pytest.raises(WrongExport, match="swapped"):
            retrain(self.path, swapped)
        retrain(self.path, swapped, force=True)
        self.service.reload()

    def check(self):
        for model in (self.service.answers, Recommender.load(self.path, journal=True)):
            data = model.data
            likes = Occasions.in_data(data)
            keys = likes.keys[likes.is_first()]
            pairs = zip(users_of(keys), items_of(keys), strict=True)
            counts = dict(zip(pairs, likes.purchase_counts(1), strict=True))
            counts |= dict.fromkeys(zip(*data.dismissed.nonzero(), strict=True), 0)
            assert self.ledger.likes() == {
                (data.user_ids[user], data.item_ids[item]): count
                for (user, item), count in counts.items()
                if not data.user_ids[user].startswith("u")
            }
            assert dict(zip(data.item_ids, data.content.texts, strict=True)) == {
                item: "\n".join(cells.values()) for item, cells in self.ledger.products.items()
            }
            assert {*data.item_ids.take(np.flatnonzero(data.removed))} == self.ledger.unlisted


def test_a_month_in_a_shop(tmp_path):
    (tmp_path / "shop").mkdir()
    path = tmp_path / "shop" / "model.keras"
    shop = Shop(path, seed=0)
    with mock.patch("time.time", lambda: shop.now):
        for number in range(30):
            shop.day(number)
            if number in (4, 9, 18, 29):
                shop.night()
            if number == 12:
                shop.bad_night()
            if number == 13:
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
            if number != 12:
                shop.check()


def test_an_event_that_is_not_understood_is_warned_of_in_the_reply(client):
    (warning,) = post(client, "u1", "b1", event="gekauft")["warnings"]
    assert "'gekauft' is not understood" in warning
