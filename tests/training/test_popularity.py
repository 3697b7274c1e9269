import numpy as np
import pytest
import scipy.sparse as sp

from cdlkeras import CDL, CDLError, Dataset
from cdlkeras.training import popularity
from tests.support import dense_solve, ids_of, small_model


def draw_likes(chances, users, each=1):
    rng = np.random.default_rng(0)
    likes = np.zeros((users, len(chances)))
    for row in likes:
        row[rng.choice(len(chances), each, replace=False, p=chances / chances.sum())] = 1
    return sp.csr_array(likes)


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_the_spread_is_that_of_the_true_chances(power):
    """Even with under five likes an item, where the counts themselves vary by half."""
    chances = np.arange(1, 1001) ** -float(power)
    found = popularity.spread(draw_likes(chances, users=4000))
    assert found == pytest.approx(chances.std() / chances.mean(), rel=0.1, abs=0.12)


def test_popularity_counts_for_less_as_users_like_more():
    chances = np.arange(1, 201) ** -0.8
    sparse, dense = (popularity.weight_for(draw_likes(chances, 500, each), 1) for each in (1, 20))
    assert sparse > 20 * dense > 0
    assert popularity.weight_for(sp.csr_array(sp.eye(50)), 1) == 0
    assert popularity.weight_for(sp.csr_array([[1.0]]), 0) == 0


@pytest.mark.parametrize(("form", "encoder"), [("bag", "sdae"), ("vectors", "dense")])
def test_crowded_first_likes_do_not_drown_rich_content(form, encoder):
    content = {form: 1 + np.random.default_rng(0).poisson(1, (60, 20))}
    model = small_model(encoder=encoder)
    likes = draw_likes(np.arange(1, 61) ** -2.0, users=200)
    model.fit(Dataset.from_matrices(likes, **content), epochs=1, verbose=0)
    assert model.hyperparameters()["popularity"] == 0.1


def test_items_are_solved_around_their_lifted_codes(data):
    train, _ = data.split(0.2, by="item")
    model, likes = small_model(popularity=0.5), train.likes.toarray()
    model.fit(train, epochs=1, verbose=0)
    users = model.user_factors.numpy()
    model.fit(train, epochs=1, verbose=0)

    priors, liked = model.encode(list(train.content.titles)), likes.any(axis=0)
    np.testing.assert_allclose(model.item_factors.numpy()[~liked], priors[~liked], atol=1e-6)
    priors[:, -1] += 0.5 * np.log(1 + likes.sum(axis=0))
    expected = dense_solve(likes.T, users, 1, 0.01, 1, priors)
    np.testing.assert_allclose(model.item_factors.numpy()[liked], expected[liked], atol=1e-4)


def test_users_with_one_like_gain_from_it():
    rng = np.random.default_rng(0)
    texts = [" ".join(f"w{n}x" for n in rng.integers(100, size=6)) for _ in range(300)]
    likes = draw_likes(1 / np.arange(5, 305), users=600, each=4)
    train, test = Dataset.from_matrices(likes, texts=texts).split(train_per_user=1)

    def recall(**settings):
        model = CDL(16, **settings)
        model.fit(train, epochs=2, verbose=0)
        return model.evaluate(test, k=30)["recall@30"]

    assert recall() > 1.15 * recall(popularity=0)


def test_being_popular_is_no_likeness():
    likes = sp.block_diag([np.ones((users, 1)) for users in (40, 40, 1, 1)])
    texts = ["rye bread", "sailing boat", "rye bread loaf", "sailing boat mast"]
    model = CDL(4, b=0.01, lambda_u=1, lambda_v=1000, popularity=1)
    model.fit(Dataset.from_matrices(likes, texts=texts, item_ids=list("abcd")), epochs=1, verbose=0)
    assert ids_of(model.similar_items("a", 1)) == ["c"]


def test_the_paper_has_none_and_a_negative_weight_is_refused():
    assert CDL(preset="paper").settings.popularity == 0
    with pytest.raises(CDLError, match="popularity must be"):
        CDL(popularity=-1)
