"""Where a routine exists twice, with TensorFlow and without, the twins give the same answers."""

import multiprocessing
import pickle

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

from cdlkeras import CDLError, Recommender
from cdlkeras.data.text import tokenizer
from cdlkeras.serving import tokenizer as graph_tokenizer
from tests.support import ROOT, ids_of

SCRIPTS = "aZ9 .-+#'<>&;/\t\n\0éÉßİıǅﬁ½ЖςΣ́كِتَاب책을이カー漢ทำ्हि😀𝐀"
PIECES = [
    "c++",
    "<br/>",
    "<a href='x'>",
    "<style>p{}</style>",
    "&amp;",
    "&eacute;",
    "&#039;",
    "&#xE9;",
    "&lt;b&gt;",
    "&no;",
]


def same(first, second):
    assert ids_of(first) == ids_of(second)
    assert [x.score for x in first] == pytest.approx([x.score for x in second], abs=2e-5)


def test_the_recommender_the_model_and_the_saved_model_agree(model, answers, tmp_path):
    for either in (model, answers):
        either.add_items(["loaf", "owl"], ["Rye at home", "Owls by night"])
        either.update_user("baker", ["loaf", "b1"], disliked="b2")
        either.remove_items("b3")
        either.remove_users("u0")
    model.export(tmp_path / "served")
    served = tf.saved_model.load(str(tmp_path / "served")).signatures

    def check(entries, outputs):
        assert [item.decode() for item in outputs["item_id"].numpy()[0]] == ids_of(entries)
        assert outputs["score"].numpy()[0] == pytest.approx([x.score for x in entries], abs=2e-5)

    for user in ("u1", "u299", "baker"):
        entries = answers.recommend(user, 20)
        same(model.recommend(user, 20), entries)
        check(entries, served["serving_default"](user_id=tf.constant([user]), k=tf.constant(20)))
    for liked in (["b7"], ["loaf", "b1"], [f"b{n}" for n in range(4, 60)]):
        entries = answers.recommend_from_likes(liked)
        same(model.recommend_from_likes(liked), entries)
        inputs = {"liked_item_id": tf.constant([liked]), "k": tf.constant(10)}
        check(entries, served["recommend_from_likes"](**inputs))
    texts = ["RYE, rye and Scones", "", "unheardof"]
    for codes in (model.encode(texts), served["encode_text"](text=tf.constant(texts))["vector"]):
        np.testing.assert_allclose(codes, answers.encode(texts), atol=1e-6)
    same(model.similar_items(text="owls"), answers.similar_items(text="owls"))
    same(model.recommend_from_text("owls"), answers.recommend_from_text("owls"))
    assert model.topics("baker") == answers.topics("baker")
    assert model.explain("baker", "b9").score == pytest.approx(
        answers.score("baker", "b9"), abs=1e-5
    )


@pytest.mark.parametrize("rules", tokenizer.REWRITES)
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.lists(st.sampled_from([*SCRIPTS, *PIECES])).map("".join), min_size=1, max_size=20)
)
def test_the_two_tokenizers_give_the_same_words(rules, texts):
    ours = [list(filter(None, words)) for words in tokenizer.tokenize(texts, rules).to_pylist()]
    theirs = graph_tokenizer.tokenize(tf.constant(texts), rules).to_list()
    assert ours == [[word.decode() for word in words] for words in theirs]


def test_the_model_answers_from_weights_that_were_assigned(model):
    before = model.recommend("u1")
    weights = model.get_weights()
    model.user_factors.assign(model.user_factors.numpy()[::-1])
    assert ids_of(model.recommend("u1")) != ids_of(before)
    model.set_weights(weights)
    assert model.recommend("u1") == before


def in_a_fork(function):
    context = multiprocessing.get_context("fork")
    results = context.SimpleQueue()

    def work():
        try:
            results.put(function())
        except CDLError as error:
            results.put(str(error))

    child = context.Process(target=work)
    child.start()
    child.join(30)
    child.kill()
    assert not results.empty(), "the child hung or crashed"
    return results.get()


@pytest.mark.filterwarnings("ignore:This process.*is multi-threaded")
def test_answers_come_after_a_fork_and_what_would_hang_says_so(model, answers):
    def work():
        answers.add_items("loaf", "rye")
        answers.update_user("baker", "loaf")
        return answers.recommend("baker")

    assert in_a_fork(work) == work()
    assert in_a_fork(lambda: model.recommend("u1")) == model.recommend("u1")
    assert "forked" in in_a_fork(lambda: model.encode("rye"))
    needs_keras = Recommender.load(ROOT / "tests" / "fixtures" / "format1-cnn.keras")
    assert "forked" in in_a_fork(lambda: needs_keras.encode("owls"))


def test_a_recommender_can_be_sent_to_another_process(answers):
    answers.update_user("baker", "b1")
    copy = pickle.loads(pickle.dumps(answers))
    for either in (answers, copy):
        either.add_items("loaf", "rye")
    assert copy.recommend("baker", 300) == answers.recommend("baker", 300)
