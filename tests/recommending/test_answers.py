import numpy as np
import pytest

import cdlkeras
from cdlkeras import CDLError, Dataset
from tests.support import ids_of, small_model, user_vectors

BAKING = {
    "baking",
    "sourdough",
    "rye",
    "baguettes",
    "croissants",
    "brioche",
    "scones",
    "focaccia",
    "pastry",
}


@pytest.fixture
def trained(plain):
    return plain


@pytest.fixture
def model(plain_path):
    return cdlkeras.load(plain_path)


def about_baking(title):
    return any(word in title.lower() for word in BAKING)


def best_unseen(model, vector, seen, k):
    scores = model.item_factors.numpy() @ vector
    return [model.data.item_ids[i] for i in np.argsort(-scores, kind="stable") if not seen[i]][:k]


def test_recommends_the_best_unseen_items_for_one_id_or_many(trained):
    seen = trained.data.likes.toarray()
    lists = trained.recommend(["u7", "u0", "u7"], 5)
    for row, entries in zip((7, 0, 7), lists, strict=True):
        assert ids_of(entries) == best_unseen(
            trained, trained.user_factors.numpy()[row], seen[row], 5
        )
    assert ids_of(trained.recommend("u0", 5)) == ids_of(lists[1])
    assert trained.recommend([]) == []
    assert [user for user, _ in trained.recommend_each(k=1)] == list(trained.data.user_ids)


def test_allow_and_deny_lists_give_short_lists(trained):
    first, second, third = ids_of(trained.recommend("u0", 3))
    liked = trained.data.item_ids[trained.data.likes[[0]].indices[0]]
    assert ids_of(trained.recommend("u0", only=[third, liked, first])) == [first, third]
    assert ids_of(trained.recommend("u0", only=[first, second], exclude=first)) == [second]
    assert trained.recommend("u0", only=[]) == []
    assert len(trained.recommend("u0", 10**9)) == 200 - trained.data.likes[[0]].nnz


def test_an_unknown_user_is_an_error_unless_popularity_is_asked_for(trained):
    with pytest.raises(CDLError, match=r"Unknown user id: 'nobody'.*'u0'"):
        trained.recommend(["u1", "nobody"])
    known, popular = trained.recommend(["u1", "nobody"], 200, fallback="popular")
    assert ids_of(known) == ids_of(trained.recommend("u1", 200))
    assert [item.score for item in popular] == sorted(trained.data.like_counts(), reverse=True)


def test_new_items_get_their_encoder_output_and_find_their_readers(model):
    text = "Sourdough and rye for baking"
    before = model.recommend("u0", only=["b1", "b2"])
    model.add_items(["twin", "loaf"], [text, text])
    np.testing.assert_allclose(model.item_factors.numpy()[-1], model.encode(text), atol=1e-6)
    assert not model.item_offsets()[-2:].any()
    assert ids_of(model.recommend("u0", only=["b1", "b2"])) == ids_of(before)
    readers = model.likely_users("loaf", 5)
    scores = model.user_factors.numpy() @ model.encode(text)
    assert [reader.score for reader in readers] == pytest.approx(
        np.sort(scores)[::-1][:5], abs=1e-6
    )
    assert BAKING & set(model.topics(readers[0].user_id)[0])
    assert ids_of(model.recommend(readers[0].user_id, only=["loaf", "twin"])) == ["twin", "loaf"]
    with pytest.raises(CDLError, match="Already known: item 'b1'"):
        model.add_items("b1", "again")
    with pytest.raises(CDLError, match="2 item ids, but content for 1"):
        model.add_items(["x", "y"], ["one"])


def test_likely_users_leave_out_those_who_have_the_item(trained):
    fans = set(trained.data.user_ids.take(trained.data.likes[:, [5]].nonzero()[0]))
    assert {user for user, _ in trained.likely_users("b5", 999)} == set(
        trained.data.user_ids
    ) - fans


def test_folding_in_is_the_exact_solve(model):
    liked = np.isin(np.arange(200), [3, 50, 199]).astype(float)
    expected = user_vectors(model, liked[None])[0]
    entries = model.recommend_from_likes(["b3", "b50", "b199", "b3"], 5)
    assert ids_of(entries) == best_unseen(model, expected, liked, 5)

    model.update_user("newcomer", ["b3", "b50", "b199"])
    model.update_user("u4", "b9")
    assert ids_of(model.recommend("newcomer", 5)) == ids_of(entries)
    assert model.data.likes[4, 9] == 1
    exact = user_vectors(model, model.data.likes.toarray())
    np.testing.assert_allclose(model.user_factors.numpy(), exact, atol=1e-5)


def test_a_like_of_an_item_added_later_is_exact_too(model):
    model.add_items("loaf", "rye sourdough")
    model.update_user("baker", ["loaf", "b1"])
    exact = user_vectors(model, model.data.likes[[300]].toarray())[0]
    np.testing.assert_allclose(model.user_factors.numpy()[300], exact, atol=1e-5)


def test_queries_and_similar_items(trained):
    matches = trained.recommend_from_text("rye baking", 3)
    assert [about_baking(item.title) for item in matches] == [True] * 3
    nearest = trained.similar_items(text="RYE, baking!", k=3)
    assert all(about_baking(item.title) and 0 < item.score <= 1.0001 for item in nearest)
    assert nearest[0].item_id not in ids_of(trained.similar_items(nearest[0].item_id, 500))
    with pytest.raises(CDLError, match="knows none of the words"):
        trained.recommend_from_text("zzz")


def test_shares_sum_to_the_score(trained):
    item = trained.recommend("u3", 1)[0]
    why = trained.explain("u3", item.item_id)
    assert why.score == pytest.approx(item.score, abs=1e-6)
    assert sum(reason.share for reason in why.reasons) == pytest.approx(item.score, abs=1e-5)
    assert len(why.reasons) == trained.data.likes[[3]].nnz
    assert why.words
    assert all(word in item.title.lower() for word in why.words + why.reasons[0].words)


def test_low_ratings_are_seen_and_users_without_likes_are_flagged():
    ratings = {"user": ["a", "a", "b", "c"], "item": [1, 2, 3, 1], "rating": [5, 1, 5, 1]}
    model = small_model()
    items = {"item": [1, 2, 3], "title": ["red hat", "red cap", "blue cap"]}
    model.fit(Dataset.from_files(ratings, items), epochs=1, verbose=0)
    assert ids_of(model.recommend("a")) == ["3"]
    with pytest.warns(UserWarning, match="no likes"):
        model.recommend("c")
    assert ids_of(model.recommend("c", fallback="popular")) == ["3", "2"]
    assert model.topics("c") == model.explain("c", 2).reasons == []
