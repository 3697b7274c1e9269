"""Reasons and topics are in words that a shopkeeper knows."""

import numpy as np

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
    for words in (why.words, why.reasons[0].words, model.topics("0")[0]):
        assert "Sci-Fi" in words
        assert set(words) <= {"Sci-Fi", "Action", "Spider-Man"}
