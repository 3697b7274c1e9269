"""An explanation's one sentence names what really put the item there."""

import re
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cdlkeras import Dataset, Recommender
from cdlkeras.recommending.pipeline.summary import LONGEST, POPULAR, Cause, Likes, summary_of
from tests.support import catalogue, log_table, small_model


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """Users keep to a shelf of ten items, but half of all likes go to ten best sellers."""
    rng = np.random.default_rng(0)
    rows = []
    for user, time in zip(rng.integers(600, size=6000), range(0, 6_000_000, 1000), strict=True):
        shelf = rng.choice([0, 1 + user % 19])
        rows.append((user, f"b{10 * shelf + rng.integers(10)}", 1_700_000_000 + time))
    items = {"item": list(catalogue().item_ids), "title": catalogue().content.titles}
    model = small_model(calibrate=True)
    model.fit(Dataset.from_files(log_table(rows), items), epochs=2, verbose=0)
    path = tmp_path_factory.mktemp("summary") / "model.keras"
    model.save(path)
    return path


def test_taking_away_the_named_cause_lowers_the_score_most(path):
    answers = Recommender.load(path)
    data = answers.data
    titles = dict(zip(data.item_ids, data.content.titles, strict=True))
    last_time = np.nanmax(data.times)
    rng = np.random.default_rng(0)

    def user_with(likes):
        user = f"one of {len(answers.data.user_ids)}"
        answers.update_user(user, likes, time=last_time)
        return user

    checked = Counter()
    for _ in range(6):
        likes = data.item_ids.take(rng.choice(len(titles), 4, replace=False))
        whole = user_with(likes)
        without = {like: user_with([one for one in likes if one != like]) for like in likes}
        for entry in answers.recommend(whole, 25):
            why = answers.explain(whole, entry.item_id)
            falls = {
                like: why.score - answers.explain(user, entry.item_id).score
                for like, user in without.items()
            }
            greatest = max(falls, key=falls.get)
            if named := re.search("“(.*)”", why.summary):
                checked["like", named[1] == titles[greatest]] += 1
            elif why.summary.startswith(POPULAR):
                of_likes = sum(one.share for one in why.reasons if one.item_id in likes)
                checked["popular", why.score - of_likes > falls[greatest]] += 1
    # A like also moves the weights a little, which its share leaves out.
    for cause in ("like", "popular"):
        assert checked[cause, True] > 4 * checked[cause, False], checked


def test_a_like_gets_no_credit_for_what_is_mostly_popularity():
    sewing_box = Likes(0.3, 0.015, "Sewing box", list)
    assert summary_of([Cause(0.7, POPULAR)], sewing_box) == "Popular right now."
    assert summary_of([Cause(0.01, POPULAR)], sewing_box) == "Suits many of your likes."
    outweighed = summary_of([Cause(0.2, POPULAR)], sewing_box._replace(best_share=0.1))
    assert outweighed == "Suits your likes, above all “Sewing box”, and it is popular right now."


@given(st.text(max_size=400), st.lists(st.text(max_size=200)), st.floats(0, 2), st.floats(0, 1))
@settings(derandomize=True)
def test_a_summary_is_one_short_line(title, in_common, popularity, best):
    in_common = [" ".join(phrase.split()) for phrase in in_common]
    summary = summary_of([Cause(popularity, POPULAR)], Likes(1, best, title, lambda: in_common))
    assert len(summary) <= LONGEST
    assert re.fullmatch(r"[A-Z].*\.", summary)
