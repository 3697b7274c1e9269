import pytest

from cdlkeras import CDLError
from cdlkeras.data.text.word_index import WordIndex, words_of
from tests.support import ids_of


def test_matches_lead_by_popularity_and_related_items_follow(answers):
    data = answers.data
    hits = answers.recommend_from_text("Teapot", 200)
    holders = [row for row, title in enumerate(data.content.titles) if "teapots" in title.lower()]
    counts = data.like_counts()[data.item_ids.rows(ids_of(hits[: len(holders)]))]
    assert counts.tolist() == sorted(data.like_counts()[holders], reverse=True)
    pottery = ("glazes", "kilns", "porcelain", "stoneware", "clay", "raku", "tiles")
    assert any(word in hits[len(holders)].title.lower() for word in pottery)
    assert [x.score for x in hits] == sorted((x.score for x in hits), reverse=True)


def test_every_title_and_id_comes_first(answers):
    for id, title in zip(answers.data.item_ids, answers.data.content.titles, strict=True):
        assert answers.recommend_from_text(title.upper(), 1)[0].title == title
        assert answers.recommend_from_text(id, 1)[0].item_id == id


def test_a_users_taste_orders_equal_matches(answers):
    plain, personal = (
        ids_of(answers.recommend_from_text("guide", 15, user=x)) for x in (None, "u1")
    )
    scores = answers.score("u1", personal).tolist()
    assert (personal != plain, scores) == (True, sorted(scores, reverse=True))


@pytest.mark.filterwarnings("ignore:.*no word that the model knows")
def test_it_follows_changes(answers):
    with pytest.raises(CDLError, match="none of the words"):
        answers.recommend_from_text("xylophones")
    answers.add_items("new", "Xylophone")
    assert ids_of(answers.recommend_from_text("xylophones", 1)) == ["new"]
    answers.update_items(["new", "b1"], ["Marimba", "A small xylophone"])
    assert ids_of(answers.recommend_from_text("xylophones", 1)) == ["b1"]
    answers.remove_items("b1")
    assert "b1" not in ids_of(answers.recommend_from_text("xylophones"))


@pytest.mark.parametrize(
    ("query", "title"),
    [
        ("berries", "Berry jam"), ("box", "Three boxes"), ("knife", "Kitchen knives"),
        ("cafe", "Café crème"), ("Bücher", "Ein gutes Buch"), ("книги", "Хорошая книга"),
        ("chevaux", "Le cheval"), ("ラーメン", "東京のラーメン屋"), ("책", "책을 읽다"),
    ],
)  # fmt: skip
def test_other_forms_of_a_word(query, title):
    titles = ["Night train 12", title, "Bore 123"]
    index = WordIndex(titles, titles)
    assert {
        row for word in words_of(query) for rows, _ in index.matches(word, True) for row in rows
    } == {1}
    assert [rows.tolist() for rows, _ in index.matches("12", True)] == [[0]]
