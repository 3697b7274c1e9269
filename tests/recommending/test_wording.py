"""Reasons and topics are in words that a shopkeeper knows."""

import numpy as np
import pytest

from cdlkeras import Dataset
from tests.support import small_model

GENRES = ["Sci-Fi|Action", "Film-Noir|Children's"]


def test_a_category_stays_whole_and_scraps_are_left_out():
    items = {
        "item": range(40),
        "title": [f"Spider-Man {'abcd'[n % 4]} ({1999 + n % 2})" for n in range(40)],
        "genres": [GENRES[n % 2] for n in range(40)],
    }
    rng = np.random.default_rng(0)
    pairs = [(user, user % 2 + 2 * n) for user in range(60) for n in rng.choice(20, 6)]
    model = small_model()
    likes = dict(zip(("user", "item"), zip(*pairs, strict=True), strict=True))
    model.fit(Dataset.from_files(likes, items), epochs=2, verbose=0)

    why = model.explain("0", model.recommend("0", 1)[0].item_id)
    for words in (why.words, model.topics("0")[0]):
        assert "Sci-Fi" in words
        assert set(words) <= {"Sci-Fi", "Action", "Spider-Man"}
    assert why.reasons[0].words == ["Spider-Man"]
    assert why.reasons[0].columns == ["same genres: Sci-Fi, Action"]


def test_what_counts_most_leads_and_common_words_and_pieces_of_a_category_are_no_reason():
    count = 300
    items = {
        "item": range(count),
        "title": [f"Game {n} includes {'dragons' if n < 4 else 'cars'}" for n in range(count)],
        "features": ["Single-player" if n % 10 < 9 else "Multi-player" for n in range(count)],
        "developer": [f"Studio{'abcdefghij'[n // 30]} Ltd" for n in range(count)],
        "released": [f"{1990 + n // 10}-03-01" for n in range(count)],
    }
    model = small_model()
    likes = {"user": [n % 50 for n in range(count)], "item": range(count)}
    model.fit(Dataset.from_files(likes, items), epochs=1, verbose=0)
    model.update_user("ann", "0")
    reason = next(one for one in model.explain("ann", "1").reasons if one.item_id == "0")
    assert reason.words == ["dragons"]
    assert reason.columns == [
        "same developer: Studioa Ltd",
        "released at about the same time",
        "same features: Single-player",
    ]


def test_reasons_follow_an_items_new_text(answers):
    answers.update_user("ann", "b1")
    before = answers.explain("ann", "b2")
    answers.update_items("b2", answers.data.content.texts[1])
    after = answers.explain("ann", "b2")
    assert len(after.reasons[0].words) > len(before.reasons[0].words)

    answers.add_items("twin", answers.data.content.texts[1])
    answers.update_user("bob", "twin")
    best = answers.recommend("bob", 1)[0]
    remainder = answers.explain("u1", best.item_id).remainder
    assert answers.explain("bob", best.item_id).remainder == pytest.approx(remainder, abs=1e-3)
