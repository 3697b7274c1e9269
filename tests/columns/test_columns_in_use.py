"""An item's columns reach the encoder by every way in."""

import numpy as np
import pandas as pd
import pytest

import cdlkeras
from cdlkeras import CDL, CDLError, Dataset, Recommender
from cdlkeras.data.history.merging import merged
from cdlkeras.data.history.rereading import with_columns_of
from cdlkeras.storage.journal import Journal
from tests.support import assert_solved, run_python, small_model

CHEAP_ALDER = {"brand": "Alder", "price": "$100"}


def code_of(answers, item):
    with answers.reading() as state:
        return state.items.codes.array[state.item_ids.rows([item])[0]].copy()


def test_the_diagram_has_the_columns(shop_model):
    assert "columns" in [given.name for given in shop_model.as_functional().inputs]


def test_the_report_judges_new_items_and_finds_the_columns_that_matter(shop_model):
    origin = shop_model.data.origin
    (result,) = (result for result in origin.results if "new items" in result["measured"])
    ours, baseline = (next(iter(values.values())) for values in result["metrics"].values())
    # The columns decide these likes wholly, so the baseline is at the ceiling too.
    assert ours > max(0.95 * baseline, 3 * origin.encoder["at_random"])
    by_block = origin.encoder["by_block"]
    assert min(by_block["brand"], by_block["price"]) > 1.5 * by_block["shelf"]
    assert len(origin.encoder["by_epoch"]) == 4
    assert_solved(shop_model)


def test_a_new_item_goes_to_those_who_keep_to_its_brand_and_price(shop, shop_path):
    likes, items = shop
    answers = Recommender.load(shop_path)
    answers.add_items("new", columns=CHEAP_ALDER)
    users = [int(entry.user_id) for entry in answers.likely_users("new", 10)]
    theirs = likes[likes.user_id.isin(users)].merge(items)
    assert set(theirs.brand) == {"Alder"}
    assert theirs.price.str.replace("[$,]", "", regex=True).astype(float).median() < 500

    reason = answers.explain(str(users[0]), "new").reasons[0]
    assert "same brand: Alder" in reason.columns
    reasons = answers.explain(str(users[0]), "new").reasons
    cheap = (reason for reason in reasons if "similar price" in reason.columns)
    assert next(cheap).item_id in set(theirs.item_id)

    answers.update_items("new", columns={"price": None})
    reasons = answers.explain(str(users[0]), "new").reasons
    assert {phrase for reason in reasons for phrase in reason.columns} == {"same brand: Alder"}


def test_every_way_to_give_columns_gives_one_code(shop_model, shop_path, run, write):
    text = "red lamp\nAlder"
    expected = shop_model.encode(text, columns=CHEAP_ALDER)
    assert np.abs(expected - shop_model.encode(text)).max() > 0.01
    row = {"item_id": ["c"], "title": ["red lamp"], "brand": ["Alder"], "price": [100.0]}

    answers = Recommender.load(shop_path)
    answers.add_items("a", text, columns=CHEAP_ALDER)
    answers.add_items(["b"], [text], columns={"brand": ["alder "], "price": [100]})
    answers.add_items(pd.DataFrame(row))
    answers.add_items(Dataset.from_files({"user": ["u"], "item": ["d"]}, row | {"item_id": ["d"]}))
    answers.add_items("e", text, columns={"brand": "Elm", "price": 100})
    answers.update_items("e", columns={"brand": "Alder"})
    answers.add_items("g", "red lamp", columns=CHEAP_ALDER)
    answers.save(shop_path)
    table = write("new.csv", "item_id,title,brand,price\nf,red lamp,Alder,100 USD\n")
    run("add-items", shop_path, "--items", table, "--out", shop_path)

    answers = Recommender.load(shop_path)
    for item in "abcdefg":
        np.testing.assert_allclose(code_of(answers, item), expected, atol=1e-5)


def test_columns_need_no_tensorflow(shop_path):
    script = (
        "import sys, cdlkeras; answers = cdlkeras.Recommender.load(sys.argv[1]); "
        f"answers.add_items('new', columns={CHEAP_ALDER}); assert 'tensorflow' not in sys.modules"
    )
    run_python("-c", script, shop_path)


def test_what_cannot_be_read_is_refused_or_warned_of(shop_path):
    answers = Recommender.load(shop_path)
    with pytest.raises(CDLError, match=r"no column 'colour'\. It has 'brand'"):
        answers.add_items("a", "lamp", columns={"colour": "red"})
    with pytest.raises(CDLError, match=r"'price' needs a number in \$; got '5 €'"):
        answers.add_items("a", "lamp", columns={"price": "5 €"})
    with pytest.raises(CDLError, match="a value for each of the 2 items"):
        answers.add_items(["a", "b"], ["lamp", "lamp"], columns={"price": [5]})
    with pytest.warns(UserWarning, match="got 'soon', which counts as missing"):
        answers.add_items(pd.DataFrame({"item_id": ["a"], "title": ["lamp"], "price": ["soon"]}))


def test_the_server_and_its_journal_and_a_retraining(shop, shop_path, served_path, start):
    served_path.write_bytes(shop_path.read_bytes())
    client = start()
    assert client.put("/items/new", json={"columns": CHEAP_ALDER}).json()["placed"]
    assert client.put("/items/p1", json={"columns": {"price": None}}).status_code == 200
    assert client.put("/items/p1", json={"columns": {"price": "soon"}}).status_code == 400
    assert client.get("/items/new").json()["columns"] == CHEAP_ALDER
    answers = Recommender.load(served_path, journal=True)
    np.testing.assert_allclose(
        code_of(answers, "new"),
        answers.encode(columns={"brand": ["Alder"], "price": [100]})[0],
        atol=1e-6,
    )

    # The export is as before, so the live changes stand. It has a new column too.
    items = shop[1].assign(watts=np.arange(400) % 7 * 1.5)
    data = cdlkeras.retrain(served_path, items=items, epochs=1, verbose=False).data
    cells = data.content.attributes.cells
    assert (cells["price"][1], cells["brand"][-1], cells["watts"][1]) == ("", "Alder", "1.5")
    assert "watts" in data.origin.encoder["by_block"]
    assert Journal(f"{served_path}.journal").length() == 0


def test_prices_in_a_new_currency_are_followed_or_warned_of(shop, shop_path):
    likes, items = shop
    old = Recommender.load(shop_path).data
    in_euros = items.assign(price=[f"1.{n:03},50 €" for n in range(len(items))])
    few = Dataset.from_files({"user": ["u"], "item": ["p1"]}, in_euros[:20])
    with pytest.warns(UserWarning, match=r"'price' needs a number in \$"):
        merged(with_columns_of(old, few), few)

    whole = Dataset.from_files(likes, in_euros)
    with pytest.warns(UserWarning, match="'price' is now in €"):
        attributes = merged(with_columns_of(old, whole), whole).content.attributes
    assert attributes.columns["price"].number(attributes.cells["price"][7]) == 1007.5


def test_a_model_learns_from_columns_alone_and_trains_on(shop):
    likes, items = shop
    table = items[["item_id", "price"]]
    model = small_model()
    model.fit(Dataset.from_files(likes, table), epochs=2, verbose=0)
    model.fit(Dataset.from_files(likes, table.assign(price="$7")), epochs=1, verbose=0)
    assert set(model.data.content.attributes.cells["price"]) == {"$7"}
    assert model.encode(columns={"price": [7]}).any()


def test_the_papers_preset_and_an_opt_out_read_only_words(shop):
    data = Dataset.from_files(*shop)
    for model in (CDL(8, preset="paper"), small_model(use_columns=False)):
        model.fit(data, epochs=1, verbose=0)
        given = model.encode("red lamp", columns=CHEAP_ALDER)
        np.testing.assert_array_equal(given, model.encode("red lamp"))


def test_given_vectors_are_read_keep_their_size_and_may_be_missing(data, tmp_path):
    prices = np.linspace(5, 300, 200)[:, None]
    vectors = np.hstack([prices, np.ones((200, 1))])
    vectors[3] = np.nan
    vectors[4, 0] = np.nan
    for encoder in ("sdae", "dense"):
        model = small_model(encoder=encoder)
        model.fit(data.with_vectors(vectors), epochs=2, verbose=0)
        model.save(tmp_path / "model.keras")
        asked = [[10, 1], [70, 1], [290, 1], [np.nan, 1], None]
        codes = model.encode(vectors=asked)
        assert len(np.unique(codes.round(3), axis=0)) == len(asked)
        twins = Recommender.load(tmp_path / "model.keras").encode(vectors=asked)
        np.testing.assert_allclose(twins, codes, atol=1e-5)


def test_arrays_that_go_unread_are_warned_of(data):
    with pytest.warns(UserWarning, match="does not read the items' 'vectors'"):
        CDL(8, preset="paper").fit(data.with_vectors(np.eye(200, 4)), epochs=1, verbose=0)
