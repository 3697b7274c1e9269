"""A table of changes changes only what it gives, and the catalogue follows the export."""

import shutil
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import cdlkeras
from cdlkeras import CDLError, Dataset, Recommender
from cdlkeras.data.history.merging import merged
from cdlkeras.data.options import ReadOptions, later_options
from cdlkeras.data.reading import read_new_items
from cdlkeras.jobs.rolling_back import rollback
from cdlkeras.storage.journal import Journal, journal_beside
from tests.support import ids_of, small_model

pytestmark = pytest.mark.filterwarnings("ignore:.*not in the item table")

ITEMS = pd.DataFrame(
    {
        "item_id": [f"p{n}" for n in range(60)],
        "title": [f"Lamp model{n}" for n in range(60)],
        "brand": [("Acme", "Birch", "Cedar")[n % 3] for n in range(60)],
        "description": [f"Made of metal{n % 7}.\nShips in box{n}." for n in range(60)],
        "genre": [("Indoor", "Outdoor")[n % 2] for n in range(60)],
        "price": [f"{n + 5},50 €" for n in range(60)],
        "in_stock": True,
        "colour": [("red", "teal")[n % 2] for n in range(60)],
    }
)
LIKES = pd.DataFrame(
    {"user_id": np.arange(900) // 6, "item_id": [f"p{n * 7 % 60}" for n in range(900)]}
)
TEXT = "Lamp model1\nBirch\nMade of metal1.\nShips in box1.\nOutdoor"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    model = small_model()
    model.fit(
        Dataset.from_files(LIKES, ITEMS, tag_columns=["in_stock", "colour"]), epochs=1, verbose=0
    )
    path = tmp_path_factory.mktemp("lamps") / "model.keras"
    model.save(path)
    return path


@pytest.fixture
def path(saved, tmp_path):
    return shutil.copy(saved, tmp_path / "model.keras")


def read_later(data, items):
    options = later_options(data.origin.reading, None, ()) | {"known_columns": data.content.columns}
    return Dataset(**read_new_items(pd.DataFrame(items), None, ReadOptions.of(options)))


def by_edit(model, items):
    model.update_items(pd.DataFrame(items))
    return model.data


def by_export(model, items):
    return merged(model.data, read_later(model.data, items))


def of_an_older_model(model, items):
    data = replace(model.data, content=replace(model.data.content, layouts=None))
    return merged(data, read_later(data, items))


@pytest.mark.parametrize("change", [by_edit, by_export, of_an_older_model])
@pytest.mark.parametrize(
    ("cells", "was", "now"),
    [
        ({"brand": "Zebra", "price": "9,00 €"}, "Birch", "Zebra"),
        ({"title": "", "brand": "Zebra"}, "Birch", "Zebra"),
        ({"title": "Torch"}, "Lamp model1", "Torch"),
        ({"name": "Torch", "brand": "Birch"}, "Lamp model1", "Torch"),
        ({"description": "Of wood."}, "Made of metal1.\nShips in box1.", "Of wood."),
        ({"Description": "Of wood."}, "Made of metal1.\nShips in box1.", "Of wood."),
        ({"GENRE": "Garden"}, "Outdoor", "Garden"),
        ({"genre": "Garden"}, "Outdoor", "Garden"),
        ({"in_stock": False}, "", ""),
    ],
)
def test_a_row_changes_its_own_columns_alone(saved, change, cells, was, now):
    content = change(Recommender.load(saved), [{"item_id": "p1"} | cells]).content
    text = TEXT.replace(was, now)
    assert (content.texts[1], content.titles[1]) == (text, text.splitlines()[0])
    genre = text.splitlines()[-1].lower()
    stock = str(cells.get("in_stock", True)).lower()
    assert set(content.labels[1]) == {genre, "teal", "colour=teal", stock, f"in_stock={stock}"}
    assert content.attributes.cells["brand"][1] == cells.get("brand", "Birch")


def test_the_whole_table_again_changes_nothing(saved):
    model = Recommender.load(saved)
    for change in (by_export, of_an_older_model, by_edit):
        assert list(change(model, ITEMS).content.texts) == list(
            Recommender.load(saved).data.content.texts
        )


def test_an_edited_category_is_searched_and_outlasts_the_journal_and_the_export(path):
    model = Recommender.load(path)
    model.intake.follow(Journal(journal_beside(path)), writable=True)
    model.update_items("p1", columns={"brand": "Zebra", "genre": "Garden"})
    model.add_items("new", "Lamp", columns={"brand": "Zebra"})
    export = ITEMS.assign(description=ITEMS.description.str.replace("metal", "steel"))
    reloaded = Recommender.load(path, journal=True)
    retrained = cdlkeras.retrain(path, items=export, epochs=1, verbose=False)
    for one in (model, reloaded, retrained):
        assert set(ids_of(one.recommend_from_text("Zebra", 2))) == {"p1", "new"}
        assert "p1" not in ids_of(one.recommend_from_text("Birch", 19))
        assert ids_of(one.recommend("0", tags="garden", include_seen=True)) == ["p1"]
    assert "steel1" in retrained.data.content.texts[1]
    rollback(path)
    assert Recommender.load(path).data.content.texts[1] == model.data.content.texts[1]


def test_a_new_brand_does_not_bring_back_a_removed_item(saved):
    model = Recommender.load(saved)
    model.remove_items("p1")
    assert by_edit(model, [{"item_id": "p1", "brand": "Zebra"}]).removed[1]


def test_a_number_is_not_read_again_as_text(saved):
    model = Recommender.load(saved)
    model.update_items("p1", columns={"price": Decimal("1.250")})
    model.update_items(pd.DataFrame({"item_id": ["p2"], "price": [Decimal("1.125")]}))
    cheap = model.recommend("0", ranges={"price": (1, Decimal("1.500"))}, include_seen=True)
    assert set(ids_of(cheap)) == {"p1", "p2"}


def test_the_catalogue_follows_the_export_only_when_asked(path, run, tmp_path):
    def removed():
        data = Recommender.load(path).data
        return data.item_ids.take(np.flatnonzero(data.removed))

    with Recommender.editing(path) as model:
        model.add_items("too new for the export", "Lamp")
        model.remove_items("p9")
    with pytest.warns(UserWarning, match="2 of the 60 listed items.*--remove-missing-items"):
        cdlkeras.retrain(path, LIKES, ITEMS[2:], epochs=1, verbose=False)
    assert removed() == ["p9"]

    ITEMS[2:].to_csv(tmp_path / "items.csv", index=False)
    run("retrain", path, "--items", tmp_path / "items.csv", "--remove-missing-items", "--epochs", 1)
    assert removed() == ["p0", "p1", "p9"]
    assert merged(Recommender.load(path).data, Dataset.from_files(LIKES)).removed.sum() == 3
    back = by_export(Recommender.load(path), ITEMS[1:])
    assert np.flatnonzero(back.removed).tolist() == [0, 9]
    rollback(path)
    assert removed() == ["p9"]

    with pytest.raises(CDLError, match="lacks 49 of the 60"):
        cdlkeras.retrain(path, items=ITEMS[10:20], remove_missing_items=True, verbose=False)
    with pytest.raises(CDLError, match="needs the whole item table"):
        cdlkeras.retrain(path, LIKES, remove_missing_items=True, verbose=False)


def test_the_weekly_mail(path, run, tmp_path):
    weeks = [tmp_path / "none.csv", tmp_path / "1.parquet", tmp_path / "2.csv"]
    weeks[0].write_text("user_id,rank,item_id\n")
    with Recommender.editing(path) as model:
        model.update_items(ITEMS.assign(brand="=Zebra")[["item_id", "brand"]])
    extras = ["--reasons", "--columns", "Price", "brand", "description", "colour", "title"]
    for week in (1, 2):
        sent = ["--exclude-pairs", *weeks[:week]]
        run("recommend", path, "--all-users", "-k", 3, *sent, *extras, "--out", weeks[week])
    first, second = pd.read_parquet(weeks[1]), pd.read_csv(weeks[2], dtype=str)
    both = pd.concat([first, second]).astype(str).groupby("user_id").item_id.agg(list)
    assert all(both[user] == ids_of(listed) for user, listed in model.recommend_each(k=6))

    by_id = ITEMS.set_index("item_id").loc[second.item_id]
    for column in ("price", "description", "colour"):
        assert second[column].tolist() == by_id[column].tolist()
    assert set(second.brand) == {"'=Zebra"}
    for row in second[:9].itertuples():
        assert row.reason == model.explain(row.user_id, row.item_id).summary
    assert "keeps no column 'url'" in run(
        "recommend", path, "--all-users", "--columns", "url", status=1
    )


def test_pairs_to_leave_out_hold_for_new_users_and_beside_rules(saved):
    model = Recommender.load(saved)
    users = ["0", "stranger"]
    rules = {"fallback": "popular", "at_most": {"brand": 2}, "diversity": 0.3}
    sent = dict(zip(users, map(ids_of, model.recommend(users, 3, **rules)), strict=True))
    lists = model.recommend(users, 3, exclude_pairs=sent | {"gone": "p1"}, **rules)
    for user, listed in zip(users, lists, strict=True):
        assert ids_of(listed) == ids_of(model.recommend(user, 3, exclude=sent[user], **rules))
    with pytest.warns(UserWarning, match="knows no item of the pairs"):
        model.recommend("0", exclude_pairs={"0": ["SKU-1"]})


def test_pairs_to_leave_out_follow_a_sign_in(saved):
    model = Recommender.load(saved)
    sent = ids_of(model.recommend("1", 3))
    model.merge_users("1", "account")
    assert not {*sent} & {*ids_of(model.recommend("account", exclude_pairs={"1": sent}))}


def test_an_item_that_was_missing_can_be_removed_for_good(path):
    cdlkeras.retrain(path, items=ITEMS[1:], remove_missing_items=True, epochs=1, verbose=False)
    with Recommender.editing(path) as model:
        model.remove_items("p0")
    model = cdlkeras.retrain(path, items=ITEMS, epochs=1, verbose=False)
    assert "p0" not in ids_of(model.recommend("1", 60, include_seen=True))


def test_similar_items_can_leave_out_what_a_user_has_had(saved):
    model = Recommender.load(saved)
    nearest = ids_of(model.similar_items("p1", 5))
    model.update_user("ann", nearest[0], disliked=nearest[1])
    assert ids_of(model.similar_items("p1", 3, user="ann")) == nearest[2:]
    assert ids_of(model.similar_items("p1", 2, user="ann", include_seen=True)) == nearest[:3:2]
    assert ids_of(model.similar_items("p1", 5, user="nobody", unknown="ignore")) == nearest
