import numpy as np
import pytest
import scipy.sparse as sp

from cdlkeras import CDLError, Dataset, Recommender
from cdlkeras.cli.arguments import build_parser
from cdlkeras.data.rows import SparseRows
from cdlkeras.recommending.controls import CONTROLS
from cdlkeras.serving.http import schemas
from tests.support import ids_of


def test_scores_of_pairs_are_those_in_lists(answers):
    first, second = answers.recommend(["u1", "u2"], 2)
    pairs = ["u1", "u2"], [first[1].item_id, second[0].item_id]
    assert answers.score(*pairs) == pytest.approx([first[1].score, second[0].score], abs=1e-5)
    assert answers.score("u1", ids_of(first)) == pytest.approx([x.score for x in first], abs=1e-5)
    assert isinstance(answers.score("u1", "b1"), float)
    assert np.isnan(answers.score(["u1", "?"], "b1", unknown="ignore")).tolist() == [False, True]
    with pytest.raises(CDLError, match="2 users and 3 items"):
        answers.score(["u1", "u2"], ["b1", "b2", "b3"])


def test_reranking_equals_a_list_of_only_those(answers):
    candidates = {"u1": [f"b{n}" for n in range(50)], "u2": ["b9", "b8", "b9"], "u3": []}
    for k in (None, 3):
        reranked = answers.rerank(candidates, k)
        assert reranked.keys() == candidates.keys()
        for user, entries in reranked.items():
            assert ids_of(entries) == ids_of(
                answers.recommend(user, k or 99, only=candidates[user])
            )


def test_seen_items_can_come_again_but_dislikes_never(answers):
    answers.update_user("eve", "b1", disliked=["b2"])
    assert not {"b1", "b2"} & {*ids_of(answers.recommend("eve", 999))}
    assert {"b1", "b2"} & {*ids_of(answers.recommend("eve", 999, include_seen=True))} == {"b1"}
    answers.update_user("eve", disliked="b1")
    again = answers.recommend("eve", 999, include_seen=True, fallback="popular")
    assert (len(again), "b1" in ids_of(again)) == (198, False)


def test_tags_filter_even_those_that_the_vocabulary_lacks(answers, tmp_path):
    answers.add_items(list("xyz"), ["rye"] * 3, tags=[["Jazz", "Live"], ["jazz"], ["Folk"]])
    answers.update_items("x", "owls")
    answers.save(tmp_path / "model.keras")
    for model in (answers, type(answers).load(tmp_path / "model.keras")):
        assert {*ids_of(model.recommend("u1", tags="JAZZ"))} == {"x", "y"}
        assert {*ids_of(model.similar_items("b1", tags=["live", "folk"]))} == {"x", "z"}
        assert ids_of(model.recommend("u1", tags=["jazz"], exclude_tags=["live"])) == ["y"]
    answers.update_items("y", "rye", tags=["folk"])
    assert ids_of(answers.recommend("u1", tags="jazz")) == ["x"]
    with pytest.raises(CDLError, match=r"No item has the tag 'pop'.*'jazz'"):
        answers.recommend("u1", tags="pop")


def test_a_column_of_categories_can_be_filtered_by_and_is_still_text():
    items = {"id": [1, 2], "title": ["Up", "Heat"], "genres": ["Animation|Sci-Fi", "Crime"]}
    content = Dataset.from_files({"user": [1], "item": [1]}, items).content
    assert content.labels == [("animation", "sci-fi"), ("crime",)]
    assert "crime" in content.vocabulary


def test_unknown_ids_can_be_ignored(answers):
    lenient = {"unknown": "ignore"}
    lists = answers.recommend(["?", "u1"], only=["b5", "??"], exclude="???", **lenient)
    assert lists == [[], answers.recommend("u1", only="b5")]
    assert answers.recommend_from_likes(["?", "b1"], **lenient) == answers.recommend_from_likes(
        "b1"
    )
    assert (
        answers.recommend_from_likes("?", **lenient) == answers.similar_items("?", **lenient) == []
    )
    assert answers.rerank({"?": ["b1"], "u1": ["?"]}, **lenient) == {"?": [], "u1": []}
    answers.update_user("eve", ["?", "b1"], **lenient)
    answers.remove_users(["?", "u9"], **lenient)
    assert [reason.item_id for reason in answers.explain("eve", "b2").reasons] == ["b1"]


def test_diversity_keeps_editions_of_one_book_from_filling_a_list(plain_path):
    answers = Recommender.load(plain_path)
    answers.update_user("baker", ids_of(answers.similar_items(text="rye sourdough", k=4)))
    answers.add_items([f"edition{n}" for n in range(10)], ["Rye and sourdough"] * 10)

    ranked = ids_of(answers.recommend("baker", 200))
    ahead = ranked[: min(ranked.index(f"edition{n}") for n in range(10))]

    def editions(**controls):
        entries = answers.recommend("baker", exclude=ahead, **controls)
        return sum("edition" in item for item in ids_of(entries))

    assert editions() == 10
    assert 1 <= editions(diversity=0.3) <= 2
    assert answers.recommend("baker", diversity=1)[0] == answers.recommend("baker")[0]


@pytest.mark.parametrize("share", [0, 0.2, 0.25, 0.5, 1])
def test_a_share_of_new_items_holds_for_every_head_of_a_list(answers, share):
    answers.add_items([f"new{n}" for n in range(30)], answers.data.content.titles[:30])
    entries = answers.recommend("u1", 20, new_share=share)
    is_new = np.array([item.startswith("new") for item in ids_of(entries)])
    assert len(entries) == 20
    assert np.abs(is_new.cumsum() - share * np.arange(1, 21)).max() <= 0.5
    for kind in (is_new, ~is_new):
        assert np.all(np.diff(np.array([item.score for item in entries])[kind]) <= 0)


def test_when_one_kind_runs_out_the_other_fills_in(answers):
    answers.add_items("fresh", "rye")
    old = ids_of(answers.recommend("u1", 3, new_share=0))
    assert ids_of(answers.recommend("u1", 4, new_share=0.5)) == ["fresh", *old]


@pytest.mark.parametrize("control", [{"diversity": 2}, {"new_share": -1}, {"unknown": "skip"}])
def test_impossible_controls_are_refused(answers, control):
    with pytest.raises(CDLError, match=f"{next(iter(control))} must be"):
        answers.recommend("u1", **control)


def test_sparse_rows_equal_a_dense_matrix_through_many_replacements():
    rng = np.random.default_rng(0)
    dense = np.zeros((50, 40))
    rows = SparseRows.of(sp.csr_array(dense[:3]))
    for step in range(500):
        row = rng.integers(min(step + 4, 50), size=1)
        dense[row] = rng.random(40) * (rng.random(40) < 0.5)
        rows.put(row, sp.csr_array(dense[row]))
    np.testing.assert_array_equal(rows.take(np.arange(50), 40)[0].toarray(), dense)
    assert len(rows._added[0].array) < 7000


@pytest.mark.parametrize("name", CONTROLS)
def test_a_control_that_is_declared_has_a_keyword_a_flag_and_an_http_field(name, answers):
    default = CONTROLS[name].default
    assert answers.recommend("u1", **{name: default}) == answers.recommend("u1")
    assert name in vars(build_parser().parse_args(["recommend", "model.keras", "--all-users"]))
    assert schemas.Controls().keywords()[name] == default


def test_a_misspelt_control_is_refused_with_the_right_names(answers):
    with pytest.raises(TypeError, match=r"'diversify'.*diversity"):
        answers.recommend("u1", diversify=0.3)
