"""The contract that every encoder meets."""

import keras
import numpy as np
import pytest

import cdlkeras
from cdlkeras import CDL, CDLError, Dataset, layers
from examples.transformer_encoder import TransformerEncoder
from tests.support import assert_solved, ids_of, popularity_metrics, small_model

TEXTS = ["Rye and sourdough", "", "unheardof", "owls and chess " * 2000]


def functional(words):
    tokens = keras.Input((None,), dtype="int32")
    pooled = keras.layers.GlobalAveragePooling1D()(
        keras.layers.Embedding(words + 1, 16)(tokens)[:, :1]
    )
    return keras.Model(tokens, keras.layers.Dense(16)(pooled))


ENCODERS = {
    "sdae": lambda words: {"encoder": "sdae"},
    "paper": lambda words: {"preset": "paper"},
    "cnn": lambda words: {"encoder": "cnn"},
    "gru": lambda words: {"encoder": "rnn"},
    "dense": lambda words: {"encoder": "dense"},
    "joined": lambda words: {"encoder": "joined"},
    "transformer": lambda words: {"encoder": TransformerEncoder(words, 16)},
    "functional": lambda words: {"encoder": functional(words), "reads": "tokens"},
}


def embed(content):
    return content.bag @ np.random.default_rng(0).normal(size=(content.bag.shape[1], 24))


@pytest.fixture(scope="module")
def awkward(data):
    texts = ["", "telescopes and comets " * 3000, *data.content.titles[2:]]
    read = Dataset.from_matrices(
        data.likes, texts=texts, user_ids=data.user_ids, item_ids=data.item_ids
    )
    return read.with_vectors(embed(read.content)).split(0.2)


@pytest.mark.parametrize("name", ENCODERS)
def test_contract(name, awkward, tmp_path):
    train, test = awkward
    model = small_model(**ENCODERS[name](len(train.vocabulary)))
    model.fit(train, epochs=4, verbose=0)
    np.testing.assert_allclose(model.item_offsets()[train.like_counts() == 0], 0, atol=1e-6)
    assert (
        model.evaluate(test, 20)["recall@20"] > popularity_metrics(train, test, [20])["recall@20"]
    )

    vectors = np.float32(train.content.vectors[:4])
    content = {"vectors": vectors} if name in ("dense", "joined") else {}
    model.add_items(list("wxyz"), TEXTS, **content)
    codes = model.item_factors.numpy()[-4:]
    assert np.isfinite(codes).all()
    alone = model.encode(TEXTS[:1], **{key: value[:1] for key, value in content.items()})
    np.testing.assert_allclose(alone[0], codes[0], atol=1e-5)
    why = model.explain("u0", "w")
    assert sum(reason.share for reason in why.reasons) == pytest.approx(why.score, abs=1e-4)

    model.save(tmp_path / "model.keras")
    loaded = cdlkeras.load(tmp_path / "model.keras")
    np.testing.assert_allclose(loaded.encode(TEXTS, **content), codes, atol=1e-5)
    if keras.backend.backend() == "tensorflow":
        assert_exports(loaded, name, vectors, codes, tmp_path)


def assert_exports(model, name, vectors, codes, tmp_path):
    import tensorflow as tf

    model.export(tmp_path / "served")
    served = tf.saved_model.load(str(tmp_path / "served"))
    if name == "dense":
        encoded = served.signatures["encode_vectors"](content=vectors)
    elif name == "joined":
        both = served.signatures["encode_text_and_vectors"]
        encoded = both(text=tf.constant(TEXTS), content=vectors)
    else:
        encoded = served.signatures["encode_text"](text=tf.constant(TEXTS))
        empty = served.signatures["encode_text"](text=tf.constant([""]))
        np.testing.assert_allclose(empty["vector"][0], codes[1], atol=1e-5)
    np.testing.assert_allclose(encoded["vector"], codes, atol=1e-5)
    answer = served.signatures["serving_default"](user_id=tf.constant(["u0"]), k=tf.constant(5))
    assert [i.decode() for i in answer["item_id"].numpy()[0]] == ids_of(model.recommend("u0", 5))


def test_only_sequence_encoders_learn_word_order():
    """Every item has the same six words. Readers follow the order of the first three."""
    rng = np.random.default_rng(0)
    orders = ["red green blue", "blue green red", "green red blue", "red blue green"]
    kinds = np.arange(240) % 4
    texts = [" ".join([orders[kind], *rng.permutation(["cat", "dog", "owl"])]) for kind in kinds]
    likes = (np.arange(200)[:, None] % 4 == kinds) & (rng.random((200, 240)) < 0.2)
    train, test = Dataset.from_matrices(likes, texts=texts).split(0.25, by="item")
    recalls = {}
    for encoder in ("sdae", "cnn", "rnn"):
        model = CDL(8, encoder)
        model.fit(train, verbose=0)
        recalls[encoder] = model.evaluate(test, 15, only=test.liked_items())["recall@15"]
    assert recalls["sdae"] < 0.4
    assert min(recalls["cnn"], recalls["rnn"]) > 0.8


def test_frozen_and_partly_frozen_backbones_stay_as_they_are(data):
    backbone = keras.layers.Dense(12, "tanh", trainable=False)
    encoder = keras.Sequential(
        [keras.Input((len(data.vocabulary),)), backbone, keras.layers.Dense(16)]
    )
    before = encoder.get_weights()
    small_model(encoder=encoder, reads="bag").fit(data, epochs=1, verbose=0)
    same = [np.array_equal(*pair) for pair in zip(before, encoder.get_weights(), strict=True)]
    assert same == [True, True, False, False]

    model = small_model(encoder=layers.SDAEEncoder(trainable=False))
    model.fit(data, epochs=1, verbose=0)
    codes = model.encode(["rye"])
    model.fit(data, epochs=1, verbose=0)
    np.testing.assert_array_equal(model.encode(["rye"]), codes)
    assert_solved(model)


def test_a_sequential_model_on_tokens_takes_any_length(data):
    stack = [keras.layers.Embedding(200, 16), keras.layers.GlobalMaxPooling1D()]
    model = small_model(encoder=keras.Sequential(stack), reads="tokens")
    model.fit(data, epochs=1, verbose=0)
    assert model.encode(["rye", "owls " * 40]).shape == (2, 16)


def test_what_breaks_the_contract_is_refused_before_training(data):
    bag_only = Dataset.from_matrices(data.likes, data.content.bag)
    cases = [
        (CDL(16, keras.layers.Dense(7), reads="bag"), data, r"\[items, 7\].*factors=7"),
        (CDL(16, keras.layers.Embedding(200, 16), reads="tokens"), data, "after pooling"),
        (CDL(16, "cnn"), bag_only, "raw text"),
        (CDL(16, "dense"), data, "--vectors"),
    ]
    for model, given, message in cases:
        with pytest.raises(CDLError, match=message):
            model.fit(given)
    with pytest.raises(CDLError, match="reads='bag'"):
        CDL(16, keras.layers.Dense(16))


def test_pretrained_word_vectors_are_the_start_and_not_needed_later(data, write, tmp_path):
    path = write("vectors.txt", "3 2\nRye 1 0\nowls 0 1\nchess 1 0\n")
    model = small_model(encoder=layers.CNNEncoder(embeddings=path, trainable=False))
    model.fit(data, epochs=1, verbose=0)
    rye, owls, chess = model.encode(["rye", "owls", "chess"])
    assert (rye @ chess, rye @ owls) == pytest.approx((1, 0), abs=1e-5)
    path.unlink()
    model.save(tmp_path / "model.keras")
    np.testing.assert_array_equal(
        cdlkeras.load(tmp_path / "model.keras").encode("rye"), model.encode("rye")
    )


def test_training_further_keeps_the_vectors_of_items_that_come_without_one():
    likes = {"user": [1, 2], "item": ["a", "b"]}
    vectors = {"id": ["a", "b"], "v": [[1.0, 2], [3, 1]]}
    model = small_model(encoder="dense")
    for given in (vectors, None, {"id": ["a"], "v": [[5.0, 5]]}):
        model.fit(Dataset.from_files(likes, vectors=given), epochs=1, verbose=0)
    assert model.data.content.vectors.tolist() == [[5, 5], [3, 1]]


def test_tags_place_items_whose_text_says_nothing(data):
    tags = [title.lower().replace(",", "").split() for title in data.content.titles]
    tagged = Dataset.from_matrices(data.likes, texts=["book"] * 200, tags=tags)
    train, test = tagged.split(0.25, by="item")
    model = small_model()
    model.fit(train, verbose=0)
    assert model.evaluate(test, 10, only=test.liked_items())["recall@10"] > 0.45
    assert not np.allclose(model.encode(["book"], tags=[["Rye"]]), model.encode(["book"]))
