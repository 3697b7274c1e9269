import json

import numpy as np
import pyarrow.parquet
import pytest
import tensorflow as tf

from cdlkeras import CDLError
from tests.support import ids_of, run_python

WITHOUT_CDLKERAS = """
import json, sys
sys.modules["cdlkeras"] = None
import tensorflow as tf

model = tf.saved_model.load(sys.argv[1])
calls = {
    "serving_default": {"user_id": ["u3", "nobody", "u8"], "k": 300},
    "recommend_from_likes": {"liked_item_id": [["b1", "b9", "b1", "?"], ["?", "", "", ""]], "k": 4},
    "encode_text": {"text": ["RYE and Scones", ""]},
}
answers = {
    name: model.signatures[name](**{key: tf.constant(value) for key, value in inputs.items()})
    for name, inputs in calls.items()
}
plain = tf.nest.map_structure(lambda x: x.numpy().tolist(), answers)
print(json.dumps(plain, default=bytes.decode))
"""


@pytest.fixture(scope="module")
def served(trained, tmp_path_factory):
    folder = tmp_path_factory.mktemp("served") / "books" / "1"
    trained.export(folder)
    return folder


def test_answers_alike_in_a_process_without_cdlkeras(trained, served):
    answers = json.loads(run_python("-c", WITHOUT_CDLKERAS, served)[0])
    users = answers["serving_default"]
    likes = answers["recommend_from_likes"]
    assert set(users) == {"item_id", "score"}
    for row, entries in zip((0, 2), trained.recommend(["u3", "u8"], 300), strict=True):
        padding = 300 - len(entries)
        assert users["item_id"][row] == ids_of(entries) + [""] * padding
        expected = [item.score for item in entries] + [-np.inf] * padding
        assert users["score"][row] == pytest.approx(expected, abs=1e-5)
    for unknown in (users, likes):
        assert set(unknown["item_id"][1]) == {""}
        assert np.isnan(unknown["score"][1]).all()

    entries = trained.recommend_from_likes(["b1", "b9"], 4)
    assert likes["item_id"][0] == ids_of(entries)
    assert likes["score"][0] == pytest.approx([item.score for item in entries], abs=1e-5)
    assert likes["known"][0] == [True, True, True, False]
    expected = trained.encode(["rye scones", ""])
    np.testing.assert_allclose(answers["encode_text"]["vector"], expected, atol=1e-6)


def test_saved_model_cli_runs_it(trained, served):
    out, _ = run_python(
        *("-m", "tensorflow.python.tools.saved_model_cli", "run", "--dir", served),
        *("--tag_set", "serve", "--signature_def", "serving_default"),
        *("--input_exprs", 'user_id=["u3"];k=3'),
    )
    assert " ".join(f"b'{item}'" for item in ids_of(trained.recommend("u3", 3))) in out


def test_each_weight_is_stored_once_and_no_optimizer(trained, served):
    shapes = [
        shape for _, shape in tf.train.list_variables(str(served / "variables" / "variables"))
    ]
    matrices = sorted(shape[0] for shape in shapes if shape[1:] == [16])
    assert matrices == sorted([16, len(trained.data.vocabulary), 200, 200, 300])


def test_an_export_replaces_an_export_but_never_other_files(trained, served, write):
    trained.export(served)
    assert [path.name for path in served.parent.iterdir()] == ["1"]
    precious = write("thesis.txt", "mine")
    with pytest.raises(CDLError, match="holds other files"):
        trained.export(precious.parent)
    assert precious.read_text() == "mine"


def test_vectors_come_with_their_ids(plain, tmp_path):
    plain.export_vectors(tmp_path / "vectors")
    items = pyarrow.parquet.read_table(tmp_path / "vectors" / "items.parquet").to_pydict()
    users = pyarrow.parquet.read_table(tmp_path / "vectors" / "users.parquet").to_pydict()
    best = plain.recommend(users["user_id"][4], 1)[0]
    vector = items["vector"][items["item_id"].index(best.item_id)]
    assert np.dot(users["vector"][4], vector) == pytest.approx(best.score, abs=1e-5)


def test_the_batch_signatures_have_a_row_a_request_and_only_finite_numbers(trained, served):
    signatures = tf.saved_model.load(str(served)).signatures
    users, likes = (signatures[f"batch_recommend{end}"] for end in ("", "_from_likes"))
    for signature in (users, likes):
        specs = [
            *signature.structured_input_signature[1].values(),
            *signature.structured_outputs.values(),
        ]
        assert all(spec.shape.rank and spec.shape[0] is None for spec in specs)

    served_lists = users(
        user_id=tf.constant(["u3", "nobody", "u8", "u9"]), k=tf.constant([2, 5, 10**9, -1])
    )
    json.dumps(served_lists["score"].numpy().tolist(), allow_nan=False)
    expected = [trained.recommend("u3", 2), [], trained.recommend("u8", 200), []]
    for expected_list, items, count in zip(
        expected, served_lists["item_id"].numpy(), served_lists["count"].numpy(), strict=True
    ):
        assert ([item.decode() for item in items if item], count) == (
            ids_of(expected_list),
            len(expected_list),
        )
    assert served_lists["known"].numpy().tolist() == [True, False, True, True]
    served_lists = likes(liked_item_id=tf.constant([["b1", ""], ["?", ""]]), k=tf.constant([3, 3]))
    assert served_lists["item_id"].numpy()[0].astype(str).tolist() == ids_of(
        trained.recommend_from_likes("b1", 3)
    )
    assert served_lists["score"].numpy()[1].tolist() == [0, 0, 0]


def test_a_remote_path_is_written_through_gfile_or_refused(trained, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trained.export("ram://books/1")
    assert "serving_default" in tf.saved_model.load("ram://books/1").signatures
    with pytest.raises(CDLError, match="holds files"):
        trained.export("ram://books/1")
    for write in (trained.export, trained.export_vectors, trained.save):
        with pytest.raises(CDLError, match="Cannot write nowhere://"):
            write("nowhere://bucket/model.keras")
    assert not list(tmp_path.iterdir())
