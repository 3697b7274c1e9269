"""Holds each signature of the SavedModel to `Recommender`'s answers."""

import json

import keras
import numpy as np
import pytest
import tensorflow as tf
from google.protobuf import empty_pb2, unknown_fields
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorflow.core.framework.tensor_pb2 import TensorProto

from cdlkeras import CDL, Dataset, Recommender
from cdlkeras.data.attributes.column import Column
from cdlkeras.serving.graph_columns import ColumnBlock
from tests.support import ids_of, run_python, small_model, stream_of_likes

WITHOUT_CDLKERAS = """
import json, sys
sys.modules["cdlkeras"] = None
import tensorflow as tf

answers = []
for folder, calls in json.loads(sys.argv[1]):
    model = tf.saved_model.load(folder)
    for name, inputs in calls:
        outputs = model.signatures[name](**{key: tf.constant(x) for key, x in inputs.items()})
        answers.append({key: output.numpy().tolist() for key, output in outputs.items()})
print(json.dumps(answers, default=bytes.decode, allow_nan=False))
"""
FILTERS = [
    {},
    {"exclude": ["b1", "b2", "nothing"], "tags": ["ÉTÉ ", "no such tag"]},
    {"only": ["b3", "b4", "b5", "b6", "nothing"], "exclude_tags": ["#sale"]},
    {"only": ["nothing"]},
    {"tags": ["sale", "été"], "exclude_tags": ["été"]},
]


class Contract:
    """Collects calls of exports with the answers that they should give, and then makes them all."""

    def __init__(self, folder):
        self.folder = folder
        self.exports = []
        self.expected = []

    def export(self, answers):
        folder = self.folder / str(len(self.exports))
        answers.export(folder)
        self.exports.append((str(folder), []))

    def expect(self, name, inputs, **outputs):
        self.exports[-1][1].append((name, inputs))
        self.expected.append((name, outputs))

    def expect_lists(self, name, inputs, lists, **outputs):
        self.expect(name, inputs, lists=lists, count=list(map(len, lists)), **outputs)

    def check(self):
        served = json.loads(run_python("-c", WITHOUT_CDLKERAS, json.dumps(self.exports))[0])
        for outputs, (name, expected) in zip(served, self.expected, strict=True):
            for row, entries in enumerate(expected.pop("lists", ())):
                padding = len(outputs["score"][row]) - len(entries)
                assert outputs["item_id"][row] == ids_of(entries) + [""] * padding, name
                scores = [entry.score for entry in entries] + [0] * padding
                assert outputs["score"][row] == pytest.approx(scores, abs=1e-4), name
            for key, values in expected.items():
                np.testing.assert_allclose(outputs[key], values, atol=1e-4, err_msg=name)


def padded(lists):
    length = max(map(len, lists)) + 1
    return [[*values, *[""] * (length - len(values))] for values in lists]


def expect_lists(contract, answers):
    names = ("exclude", "only", "tags", "exclude_tags")
    inputs = {name: padded([filters.get(name, []) for filters in FILTERS]) for name in names}
    inputs["k"] = [5, 300, 3, 2, 4]
    requests = [
        {"k": k, "unknown": "ignore"} | x for k, x in zip(inputs["k"], FILTERS, strict=True)
    ]

    users = ["u1", "u2", "u3", "u4", "nobody"]
    lists = [answers.recommend(user, **x) for user, x in zip(users, requests, strict=True)]
    assert list(map(bool, lists)) == [True, True, True, False, False]
    contract.expect_lists(
        "recommend_filtered", inputs | {"user_id": users}, lists, known=[1, 1, 1, 1, 0]
    )
    likes = [["b7", "b8"], ["b9"], ["b9", "nothing"], ["b1"], ["b30"]]
    lists = [
        answers.recommend_from_likes(liked, **x) for liked, x in zip(likes, requests, strict=True)
    ]
    contract.expect_lists(
        "recommend_from_likes_filtered", inputs | {"liked_item_id": padded(likes)}, lists
    )

    items = ["b1", "b20", "nothing"]
    lists = [answers.similar_items(item, 6, unknown="ignore") for item in items]
    contract.expect_lists("similar_items", {"item_id": items, "k": [6] * 3}, lists, known=[1, 1, 0])
    pairs = {"user_id": ["u1"] * 200 + ["nobody", "u1"], "item_id": [f"b{n}" for n in range(202)]}
    scores = answers.score(*pairs.values(), unknown="ignore")
    contract.expect("score", pairs, score=np.nan_to_num(scores), known=~np.isnan(scores))


def expect_candidates(contract, answers, texts):
    ids = [f"new{number}" for number in range(len(texts))]
    vectors = [*answers.encode(texts).tolist(), answers.encode(texts[0]).tolist()]
    answers.add_items(ids, texts)
    inputs = {
        "user_id": ["u1", "nobody"],
        "candidate_id": [[*ids, ""]] * 2,
        "vector": [vectors] * 2,
    }
    lists = [answers.recommend("u1", only=ids), []]
    contract.expect_lists("rank_candidates", inputs | {"k": [9, 9]}, lists, known=[1, 0])


def own_backbone(texts):
    vectorize = keras.layers.TextVectorization(output_mode="count")
    vectorize.adapt(list(texts))
    inputs = [keras.Input((), dtype="string", name="text"), keras.Input((2, 2), name="audio")]
    joined = keras.layers.Concatenate()([vectorize(inputs[0]), keras.layers.Flatten()(inputs[1])])
    return keras.Model(inputs, keras.layers.Dense(16)(joined))


def test_every_signature_answers_as_the_recommender_does(data, shop, shop_path, tmp_path):
    contract = Contract(tmp_path)
    texts = list(data.content.titles[:3])
    for model in (CDL(16), small_model(popularity=0.2)):  # with live terms, and with a lift
        model.fit(stream_of_likes(), epochs=2, verbose=0)
        model.update_items(
            [f"b{n}" for n in range(40)], tags=[["sale"], ["été"], [], ["sale", "été"]] * 10
        )
        model.remove_items("b20")
        model.update_user("u2", liked="b50", disliked="b5")
        contract.export(model)
        expect_lists(contract, model)
        expect_candidates(contract, model, texts)

    answers = Recommender.load(shop_path)
    contract.export(answers)
    columns = {
        "brand": ["ALDER ", "", "Oak|Elm"],
        "price": ["$1,299.00", "", "Free"],
        "shelf": ["a"] * 3,
    }
    inputs = {f"column_{name}": cells for name, cells in columns.items()} | {
        "text": ["red lamp"] * 3
    }
    codes = answers.encode(inputs["text"], columns=columns)
    contract.expect("encode_item", inputs, vector=codes, unread=[0, 0, 0], placed=[1, 1, 1])
    blank = {name: [""] for name in inputs} | {"column_price": ["soon"]}
    contract.expect("encode_item", blank, unread=[1], placed=[0])

    vectors = np.random.default_rng(0).normal(size=(200, 4))
    tags = [["sale"], ["new", "sale"], []]
    tagged = Dataset.from_matrices(data.likes, texts=data.content.titles, tags=[*tags * 66, [], []])
    rich = tagged.with_vectors(vectors).with_features({"audio": vectors.reshape(200, 2, 2)})
    item = {"vectors": vectors[:3].tolist(), "audio": vectors[:3].reshape(3, 2, 2).tolist()}
    words = {"text": texts, "tags": padded(tags)}
    cases = [(name, item | words) for name in ("sdae", "cnn", "rnn", "joined")]
    cases += [("dense", item), (own_backbone(texts), {"text": texts, "audio": item["audio"]})]
    for encoder, inputs in cases:
        model = small_model(encoder=encoder, use_columns=isinstance(encoder, str))
        model.fit(rich, epochs=1, verbose=0)
        contract.export(model)
        codes = model.encode(
            texts, tags=tags, vectors=item["vectors"], features={"audio": item["audio"]}
        )
        contract.expect("encode_item", inputs, vector=codes)
    contract.check()


@pytest.fixture(scope="module")
def number_blocks():
    cells = [str(number) for number in (-1e4, -50, 0, 0.5, 1.2, 12, 99, 1299, 1e5, 1e9)]
    columns = [
        Column("number", mark, unit).fitted(cells) for mark, unit in ((".", "$"), (",", "€"))
    ]
    spec = [tf.TensorSpec([None], tf.string)]
    return [
        (column, tf.function(ColumnBlock(column).encode, spec, autograph=False))
        for column in columns
    ]


PIECES = [
    "1",
    "0",
    "29",
    "299",
    ".",
    ",",
    " ",
    "$",
    "€",
    "USD",
    "-",
    "e3",
    "e999",
    "Free",
    "kg",
    "'",
]


@given(
    st.lists(st.lists(st.sampled_from(PIECES), max_size=6).map("".join), min_size=1, max_size=30)
)
@settings(derandomize=True, deadline=None)
def test_the_graph_reads_any_number_as_python_does(number_blocks, cells):
    for column, encode in number_blocks:
        block, _ = encode(cells)
        np.testing.assert_allclose(
            tf.sparse.to_dense(block), column.block(cells).toarray(), atol=1e-5
        )


@pytest.mark.parametrize("day_first", [False, True])
def test_the_graph_reads_dates_as_python_does(day_first):
    known = ["1999-12-31", "2020-02-29", "2020-03-02", "2020-12-01", "2026-01-01"]
    column = Column("date", day_first=day_first).fitted(known)
    cells = ["2020-03-01", "2020-03-01T18:30:00Z", "2020-03", "2010", "1066-10-14", "2020/3/1"]
    cells += ["Mar 4, 2020", "14 September 2020", "4-Oct-2020", "May 2020", "3/10/2020 9:15"]
    cells += ["Wed, 04 Mar 2020 10:00:00 GMT", "March 4th, 2020", "1st of May 2020", "2020/03"]
    cells += ["03/2020", "14/03/2020", "03/14/2020", "", "soon", "2020-02-30"]
    block, is_unread = ColumnBlock(column).encode(tf.constant(cells))
    np.testing.assert_allclose(tf.sparse.to_dense(block), column.block(cells).toarray(), atol=1e-5)
    assert is_unread.numpy().tolist() == [False] * 19 + [True] * 2


def test_the_graph_splits_lists_as_python_does():
    cells = ["{a,b}", "['a' 'c']", 'c("b", "c")', '"a"', "'a', u'b'", "a•b\nc", "[]", "a|b", ""]
    for spelling in ({"wrapped": True}, {"separators": "|\n•"}):
        column = Column("category", categories=["a", "b", "c"], **spelling)
        block, _ = ColumnBlock(column).encode(tf.constant(cells))
        np.testing.assert_allclose(tf.sparse.to_dense(block), column.block(cells).toarray(), 1e-6)


def test_an_export_beside_a_gpu_has_no_cudnn_op(data, tmp_path, monkeypatch):
    model = small_model(encoder="rnn")
    model.fit(data, epochs=1, verbose=0)
    monkeypatch.setattr("keras.src.backend.tensorflow.rnn._is_gpu_available", lambda: True)
    traced = tf.function(model.encoder).get_concrete_function(tf.TensorSpec([None, None], tf.int32))
    assert b"CudnnRNN" in traced.graph.as_graph_def().SerializeToString()
    model.export(tmp_path / "served")
    assert b"CudnnRNN" not in (tmp_path / "served" / "saved_model.pb").read_bytes()
    assert model.encoder.recurrent.forward_layer.use_cudnn == "auto"


def fields_of(message):
    """Have protobuf itself split a message into its fields' contents, by number."""
    fields = {}
    for field in unknown_fields.UnknownFieldSet(empty_pb2.Empty.FromString(message)):
        fields.setdefault(field.field_number, []).append(field.data)
    return fields


def test_each_batched_signature_has_a_warm_up_request_that_runs(shop_model, tmp_path):
    shop_model.export(tmp_path / "served")
    signatures = dict(tf.saved_model.load(str(tmp_path / "served")).signatures)
    for record in tf.data.TFRecordDataset(
        tmp_path / "served/assets.extra/tf_serving_warmup_requests"
    ):
        request = fields_of(fields_of(fields_of(record.numpy())[6][0])[1][0])
        name = fields_of(request[1][0])[3][0].decode()
        entries = map(fields_of, request[2])
        tensors = {entry[1][0].decode(): TensorProto.FromString(entry[2][0]) for entry in entries}
        signature = signatures.pop(name)
        signature(**{key: tf.constant(tf.make_ndarray(x)) for key, x in tensors.items()})
        specs = [signature.structured_input_signature, signature.structured_outputs]
        assert all(spec.shape[0] is None for spec in tf.nest.flatten(specs)), name
    # A server that batches would refuse their scalars.
    assert signatures.keys() == {"serving_default", "recommend_from_likes"}
