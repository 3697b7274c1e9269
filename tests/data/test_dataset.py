import numpy as np
import pytest
import scipy.sparse as sp

from cdlkeras import CDLError, Dataset
from cdlkeras.data.bags import read_texts
from cdlkeras.data.items import in_terms_of


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("how", [{}, {"test_fraction": 0.9}, {"train_per_user": 2}, {"by": "item"}])
def test_a_split_is_a_seeded_partition_even_of_repeated_pairs(how, seed):
    rng = np.random.default_rng(seed)
    rows = {"user": rng.integers(30, size=900), "item": rng.integers(25, size=900)}
    data = Dataset.from_files(rows)
    train, test = data.split(seed=seed, **how)
    assert (train.likes + test.likes != data.likes).nnz == (train.likes * test.likes).nnz == 0
    assert (data.split(seed=seed, **how)[1].likes != test.likes).nnz == 0
    assert (data.split(seed=seed + 1, **how)[1].likes != test.likes).nnz > 0
    if how.get("by") == "item":
        assert len(test.liked_items()) == 5
        assert not set(test.liked_items()) & set(train.liked_items())
    elif "train_per_user" in how:
        assert set(np.diff(train.likes.indptr)) == {2}
    else:
        assert np.diff(train.likes.indptr).min() >= 1
        assert test.likes.nnz / data.likes.nnz == pytest.approx(
            how.get("test_fraction", 0.2), abs=0.03
        )


def test_a_split_by_time_holds_out_the_latest_first_likes():
    days = ["2020-01-04", "2020-01-01", "2020-01-03", "2020-01-02", "2020-01-09"]
    rows = {"user": list("aabbb"), "item": list("wxyzz"), "date": days}
    train, test = Dataset.from_files(rows).split(0.5, by="time")
    assert (train.liked_items(), test.liked_items()) == (["x", "z"], ["w", "y"])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Dataset.from_matrices(np.ones((3, 2)), np.eye(3)), "Transpose"),
        (lambda: Dataset.from_matrices([[np.nan]]), "NaN"),
        (lambda: Dataset.from_matrices([[1]], [[-1]]), "negative"),
        (lambda: Dataset.from_matrices([[1]], texts=[None]), "must be a string"),
        (lambda: Dataset.from_matrices([[1]], vectors=[[np.inf]]), "Row 1"),
        (lambda: Dataset.from_matrices([[1, 1]], item_ids=[7, "7"]), "repeated: '7'"),
        (lambda: Dataset.from_matrices([[1, 1]], user_ids=["a", "b"]), "2 user ids"),
        (lambda: Dataset.from_matrices([[1]]).split(1.5), "below 1"),
        (lambda: Dataset.from_matrices([[1]]).split(by="time"), "No times"),
        (lambda: Dataset.from_files("a", rating_col="x"), "Unknown option 'rating_col'"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(CDLError, match=message):
        build()


def test_the_callers_matrix_is_not_changed():
    likes = sp.csr_array(([1.0, 0.0], [1, 0], [0, 2]), dtype=np.float32)
    assert Dataset.from_matrices(likes).likes.nnz == 1
    assert likes.nnz == 2


def test_the_vocabulary_is_the_top_words_by_tfidf_without_stop_words():
    content = read_texts(["the the the owl owl owl cat", "The CAT", "a dog"], vocabulary_size=2)
    assert content.vocabulary == ["owl", "cat"]
    assert content.bag.toarray().tolist() == [[3, 1], [0, 1], [0, 0]]
    assert content.tokens.toarray()[0, :5].tolist() == [1, 1, 1, 2, 0]


@pytest.mark.parametrize(
    ("one", "other", "shared"),
    [
        ("Café crème", "CAFE\u0301 noir", "café"),
        ("Война и мир", "ВОЙНА миров", "война"),
        ("机器学习入门", "深度学习", "学习"),
        ("東京のラーメン", "ラーメン屋", "ラー"),
        ("Straße", "STRASSE", "strasse"),
        ("हिन्दी किताब", "हिन्दी", "हिन्दी"),
    ],
)
def test_other_scripts_give_usable_words(one, other, shared):
    content = read_texts([one, other])
    assert content.bag[:, [content.vocabulary.index(shared)]].toarray().tolist() == [[1], [1]]


def test_new_items_are_restated_in_the_known_vocabulary():
    known = Dataset.from_matrices([[1]], texts=["owl owl cat"], tags=[["Pets"]]).content
    new = Dataset.from_matrices([[1]], texts=["emu cat"], tags=[["wild", "pets"]]).content
    assert known.vocabulary == ["owl", "cat", "#pets"]
    restated = in_terms_of(known, new)
    assert restated.bag.toarray().tolist() == [[0, 1, 1]]
    assert restated.tokens.data.tolist() == [2, 3]
    with pytest.raises(CDLError, match="without its vocabulary"):
        in_terms_of(Dataset.from_matrices([[1]], [[1]]).content, new)


def test_the_items_that_a_split_holds_out_are_new(data):
    train, test = data.split(by="item")
    assert train.item_ids.take(np.flatnonzero(train.added)) == test.liked_items()
