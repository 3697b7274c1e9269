import sys

import numpy as np
import pytest

from cdlkeras import CDLError, Recommender
from cdlkeras.recommending.pipeline import queries
from tests.support import ids_of


@pytest.fixture
def twins(model_path):
    """An exact and an approximate recommender, with a few thousand items."""
    both = [Recommender.load(model_path) for _ in range(2)]
    rng = np.random.default_rng(0)
    texts = [" ".join(rng.choice(both[0].data.vocabulary, 3)) for _ in range(4000)]
    for answers in both:
        answers.add_items(
            range(4000), texts, tags=[["odd" if n % 2 else "even"] for n in range(4000)]
        )
    both[1] = Recommender(both[1].snapshot()[1], both[1]._encoder)
    assert 0.9 <= both[1].build_index(recall=0.9) < 1
    return both


@pytest.mark.parametrize(
    "controls",
    [{}, {"tags": "odd"}, {"only": range(50)}, {"new_share": 0.5}, {"include_seen": True}],
)
def test_it_finds_most_of_the_exact_lists_and_nothing_that_is_barred(twins, controls):
    exact, quick = twins
    users = [f"u{n}" for n in range(100)]
    shares = []
    for user, ours in zip(users, quick.recommend(users, **controls), strict=True):
        allowed = {x.item_id: x.score for x in exact.recommend(user, 5000, **controls)}
        assert [x.score for x in ours] == pytest.approx(
            [allowed[x] for x in ids_of(ours)], abs=1e-4
        )
        assert len({*ids_of(ours)}) == 10
        shares.append(len({*ids_of(ours)} & {*list(allowed)[:10]}) / 10)
    assert np.mean(shares) > 0.85


def test_it_follows_changes(twins):
    _, quick = twins
    first, second, third = quick.recommend("u1", 3, new_share=1)
    quick.remove_items(first.item_id)
    quick.update_user("u1", disliked=second.item_id)
    quick.update_items(third.item_id, "rye" if "rye" not in third.title else "owls")
    quick.add_items("twin", first.title)
    listed = ids_of(quick.recommend("u1", 5, new_share=1))
    assert listed[0] == "twin"
    assert not {first.item_id, second.item_id, third.item_id} & {*listed}
    assert len(quick.recommend("u2", 9999)) == len(twins[0].recommend("u2", 9999))


def test_without_faiss_it_says_what_to_install(answers, monkeypatch):
    monkeypatch.setitem(sys.modules, "faiss", None)
    with pytest.raises(CDLError, match=r'pip install "\.\[serve\]"'):
        answers.build_index()


def test_a_trend_that_leads_all_lists_while_it_is_built_does_not_make_it_shallow(
    twins, monkeypatch
):
    exact, quick = twins
    without_trend = queries.of_users

    def with_trend(state, rows):
        scores = without_trend(state, rows)
        scores.item_scores = np.arange(len(state.item_ids), dtype=np.float32)[None] * 1000
        scores.item_contexts = np.ones((len(rows), 1), np.float32)
        return scores

    with monkeypatch.context() as patch:
        patch.setattr(queries, "of_users", with_trend)
        quick.build_index()

    users = [f"u{n}" for n in range(100)]
    least = [entries[-1].score - 1e-4 for entries in exact.recommend(users)]
    found = [[entry.score for entry in entries] for entries in quick.recommend(users)]
    assert np.mean(np.array(found) >= np.array(least)[:, None]) >= 0.95
