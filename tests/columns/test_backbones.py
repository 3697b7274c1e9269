"""Encoders that read raw text, pictures and named arrays."""

import json
import struct
import sys
import zlib

import keras
import numpy as np
import pytest
from PIL import Image

import cdlkeras
from cdlkeras import CDLError, Dataset, Recommender
from cdlkeras.data.pictures.files import BadPicture, read_picture
from cdlkeras.data.pictures.networks import opened
from cdlkeras.data.pictures.picture_model import PictureModel
from cdlkeras.storage.journal import Journal, journal_beside
from tests import needs
from tests.support import assert_solved, small_model

ITEMS = 40


@pytest.fixture
def gallery(tmp_path, write):
    """Items with pictures beside their table. One is absent, one broken and one a URL."""
    (tmp_path / "photos").mkdir()
    for item in range(ITEMS):
        Image.new("RGB", (30, 20), (6 * item, 0, 240 - 6 * item)).save(
            tmp_path / f"photos/{item}.png"
        )
    (tmp_path / "photos/1.png").unlink()
    write("photos/2.png", "not a picture")
    cells = [f"photos/{item}.png" for item in range(ITEMS)]
    cells[3] = "http://127.0.0.1:9/3.png"
    cells[4] = ""
    rows = [f"p{item},red lamp x{item},{cell}" for item, cell in enumerate(cells)]
    items = write("items.csv", "\n".join(["item_id,title,photo", *rows]))
    pairs = [f"u{user},p{(user + step) % ITEMS}" for user in range(60) for step in range(5)]
    return Dataset.from_files(write("likes.csv", "\n".join(["user,item", *pairs])), items)


def test_a_picture_is_turned_upright(tmp_path):
    picture = Image.new("RGB", (20, 10), "red")
    picture.paste("blue", (10, 0, 20, 10))
    exif = Image.Exif()
    exif[0x0112] = 6  # to be turned a quarter clockwise, so that the left comes on top
    picture.save(tmp_path / "turned.jpg", exif=exif)
    upright = read_picture(str(tmp_path / "turned.jpg"), (20, 10, 3))
    assert upright[0, 9].argmax() == 0
    assert upright[19, 0].argmax() == 2


def test_what_is_transparent_is_white(tmp_path):
    Image.new("RGBA", (4, 4)).save(tmp_path / "clear.png")
    assert read_picture(str(tmp_path / "clear.png"), (2, 2, 1)).min() == 255


@pytest.mark.parametrize("size", [(9000, 9000), (100_000, 100_000), (60_000_000, 1)])
def test_a_huge_picture_is_refused_by_its_header(size, write):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", *size, 8, 2, 0, 0, 0))
    path = write("huge.png", b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", b""))
    with pytest.raises(BadPicture, match="too large"):
        read_picture(str(path), (8, 8, 3))


def mixed_encoder(texts):
    vectorize = keras.layers.TextVectorization(output_mode="multi_hot")
    vectorize.adapt(list(texts))
    text = keras.Input((1,), dtype="string", name="text")
    picture = keras.Input((8, 8, 3), name="picture")
    audio = keras.Input((5, 2), name="audio")
    frozen = keras.layers.Conv2D(2, 3, trainable=False, name="frozen")
    parts = [vectorize(text), frozen(picture / 255), audio]
    joined = keras.layers.Concatenate()([keras.layers.Flatten()(part) for part in parts])
    return keras.Model([text, picture, audio], keras.layers.Dense(16, name="head")(joined))


@pytest.mark.tensorflow
def test_inputs_are_matched_by_name_and_a_retraining_starts_from_the_given_weights(
    gallery, tmp_path, monkeypatch
):
    audio = np.random.default_rng(0).normal(size=(ITEMS, 5, 2))
    audio[5] = np.nan
    encoder = mixed_encoder(gallery.content.texts)
    given = encoder.get_weights()
    model = small_model(encoder=encoder)
    with pytest.warns(UserWarning) as caught:
        model.fit(gallery.with_features({"audio": audio}), epochs=2, verbose=0)
    warned = " ".join(str(warning.message) for warning in caught)
    for problem in ("do not exist", "cannot be read", "are URLs"):
        assert f"1 picture(s) {problem}" in warned
    assert_solved(model)

    pixels = np.broadcast_to([42.0, 0, 198], (1, 8, 8, 3))
    inputs = [[["red lamp x7"]], pixels, audio[7:8]]
    expected = encoder(list(map(keras.ops.convert_to_tensor, inputs)))[0]
    path = tmp_path / "model.keras"
    model.save(path)
    answers = Recommender.load(path)
    item = {"columns": {"photo": tmp_path / "photos/7.png"}, "features": {"audio": audio[7]}}
    np.testing.assert_allclose(answers.encode("red lamp x7", **item), expected, atol=1e-5)
    answers.add_items("plain", "a lamp")
    answers.save(path)

    starts = []
    fit = cdlkeras.CDL.fit

    def noting_fit(model, *arguments, **keywords):
        starts.append(model.encoder.get_weights())
        return fit(model, *arguments, **keywords)

    monkeypatch.setattr(cdlkeras.CDL, "fit", noting_fit)
    for _ in range(2):
        with pytest.warns(UserWarning, match="picture"):
            cdlkeras.retrain(path, epochs=1, verbose=False)
    for start in starts:
        for weight, first in zip(start, given, strict=True):
            np.testing.assert_array_equal(weight, first)
    assert np.abs(encoder.get_weights()[-2] - given[-2]).max() > 0


@pytest.mark.filterwarnings("ignore:.*picture")
def test_a_network_from_keras_applications_and_no_file_through_the_server(
    gallery, served_path, start
):
    backbone = keras.applications.MobileNet(
        (32, 32, 3), 0.25, include_top=False, weights=None, pooling="avg"
    )
    backbone.trainable = False
    picture = keras.Input((32, 32, 3), name="picture")
    model = small_model(encoder=keras.Model(picture, keras.layers.Dense(16)(backbone(picture))))
    model.fit(gallery, epochs=1, verbose=0)
    model.save(served_path)

    client = start()
    refusal = client.put("/items/new", json={"columns": {"photo": gallery.content.pictures[7]}})
    assert (refusal.status_code, "a request cannot give" in refusal.text) == (400, True)
    assert client.get("/items/p7").json()["columns"] == {}


@pytest.mark.tensorflow
def test_a_model_that_keeps_its_tokenizer_apart_gets_the_text_through_it(data):
    """As keras-hub's tasks do. That library cannot be imported beside the newest Keras."""
    tokenizer = keras.layers.TextVectorization(output_mode="multi_hot")
    tokenizer.adapt(list(data.content.texts))
    ids = keras.Input((tokenizer.vocabulary_size(),), name="token_ids")
    task = keras.Model(ids, keras.layers.Dense(16)(ids))
    task.preprocessor = keras.layers.Pipeline([tokenizer])
    task.preprocessor.tokenizer = tokenizer

    model = small_model(encoder=task)
    model.fit(data, epochs=1, verbose=0)
    np.testing.assert_allclose(model.encode(["rye"]), task(tokenizer(["rye"])), atol=1e-6)


def test_a_value_that_the_encoder_cannot_take_is_refused_plainly(data):
    shelf = keras.Input((), dtype="int32", name="shelf")
    model = small_model(encoder=keras.Model(shelf, keras.layers.Embedding(3, 16)(shelf)))
    shelves = np.arange(len(data.item_ids)) % 3
    model.fit(data.with_features({"shelf": shelves}), epochs=1, verbose=0)
    cause = r"(indices\[0\] = 7 is not in \[0, 3\)|index out of range in self)"
    # JAX raises nothing, and gives NaN.
    complaint = "cannot place" if keras.backend.backend() == "jax" else rf"items: {cause}\. Check"
    with pytest.raises(CDLError, match=complaint):
        model.add_items("new", "a lamp", features={"shelf": 7})
    assert "new" not in model.data.item_ids


def test_an_input_that_the_items_lack_is_named(data):
    audio = keras.Input((3,), name="audio")
    model = small_model(encoder=keras.Model(audio, keras.layers.Dense(16)(audio)))
    with pytest.raises(CDLError, match=r"no feature of that name.*with_features"):
        model.fit(data)
    with pytest.raises(CDLError, match="cannot be called 'text'"):
        data.with_features({"text": np.ones(200)})


@pytest.mark.parametrize("encoder", ["cnn", "rnn"])
def test_an_encoder_of_order_sees_not(encoder, tmp_path):
    titles = [f"{thing} {no}waterproof" for thing in ("coat", "tent", "bag") for no in ("", "not ")]
    likes = np.arange(6) % 2 == np.arange(20)[:, None] % 2
    model = small_model(encoder=encoder)
    model.fit(Dataset.from_matrices(likes, texts=titles), epochs=3, verbose=0)
    model.save(tmp_path / "model.keras")
    model = cdlkeras.load(tmp_path / "model.keras")
    yes, no = model.encode(titles[:2])
    assert np.abs(yes - no).max() > 1e-3
    assert "not" not in model.explain(1, 3).words


@pytest.mark.text
def test_a_picture_model_embeds_each_file_once(gallery, tmp_path, monkeypatch):
    transformers = needs.module("transformers", "sentence-transformers")
    folder = tmp_path / "vision"
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "patch_size": 8}
    transformers.Dinov2Model(transformers.Dinov2Config(**sizes)).save_pretrained(folder)
    (folder / "preprocessor_config.json").write_text('{"size": {"height": 32, "width": 32}}')

    model = small_model(picture_model=folder)
    with pytest.warns(UserWarning, match="picture"):
        model.fit(gallery, epochs=2, verbose=0)
    vectors = model.data.content.features["picture_vector"]
    assert np.flatnonzero(~vectors.any(axis=1)).tolist() == [1, 2, 3, 4]
    model.save(tmp_path / "model.keras")

    monkeypatch.setattr(PictureModel, "_embedded", None)  # so only the cache can answer
    answers = Recommender.load(tmp_path / "model.keras")
    answers.add_items("twin", "red lamp x7", columns={"photo": tmp_path / "photos/7.png"})
    answers.update_items("p8", columns={"photo": None})
    after = answers.data.content.features["picture_vector"]
    np.testing.assert_array_equal(after[-1], vectors[7])
    assert not after[8].any()


@pytest.mark.filterwarnings("ignore:.*picture")
def test_a_picture_may_be_replaced_under_its_name_and_may_then_be_gone(gallery, tmp_path):
    picture = keras.Input((4, 4, 3), name="picture")
    code = keras.layers.Dense(16)(keras.layers.Flatten()(keras.layers.Rescaling(1 / 255)(picture)))
    model = small_model(encoder=keras.Model(picture, code))
    model.fit(gallery, epochs=1, verbose=0)
    path = tmp_path / "model.keras"
    model.save(path)
    answers = Recommender.load(path)
    answers.intake.follow(Journal(journal_beside(path)), writable=True)

    photo = tmp_path / "new.png"
    for colour, change in (("grey", answers.add_items), ("yellow", answers.update_items)):
        Image.new("RGB", (8, 8), colour).save(photo)
        change("new", columns={"photo": photo})
    answers.add_items("twin", columns={"photo": photo})
    score = answers.score("u1", "twin")
    assert answers.score("u1", "new") == pytest.approx(score, abs=1e-5)

    photo.unlink()
    answers.update_items("new", "another title")
    for one in (answers, Recommender.load(path, journal=True)):
        assert one.score("u1", "new") == pytest.approx(score, abs=1e-5)


@pytest.mark.text
def test_a_picture_model_gives_its_own_pooled_output_and_an_older_one_keeps_its_mean(tmp_path):
    transformers = needs.module("transformers", "sentence-transformers")
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1}
    sizes |= {"num_attention_heads": 2, "image_size": 32, "patch_size": 8}
    network = transformers.CLIPVisionModel(transformers.CLIPVisionConfig(**sizes))
    network.save_pretrained(tmp_path)
    settings = {"size": {"shortest_edge": 32}, "crop_size": 32, "image_mean": [0.5] * 3}
    settings |= {"image_std": [1] * 3, "image_processor_type": "CLIPImageProcessor"}
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(settings))
    pixels = np.random.default_rng(0).integers(256, size=(32, 64, 3), dtype=np.uint8)
    Image.fromarray(pixels).save(tmp_path / "noise.png")

    def outputs(picture):
        standard = picture.transpose(2, 0, 1)[None].astype("f") / 255 - 0.5
        return network(pixel_values=sys.modules["torch"].from_numpy(standard))

    squeezed = read_picture(str(tmp_path / "noise.png"), (32, 32, 3))
    older = PictureModel(str(tmp_path), opened(str(tmp_path), None, False).probe.tolist())
    for model, expected in (
        (PictureModel.named(tmp_path), outputs(pixels[:, 16:48]).pooler_output),
        (older, outputs(squeezed).last_hidden_state.mean(1)),
    ):
        vector = expected.detach().numpy()
        found = model.embed([str(tmp_path / "noise.png")])
        np.testing.assert_allclose(found, vector / np.linalg.norm(vector), atol=1e-4)


def test_an_odd_exif_tag_does_not_lose_a_photo(tmp_path):
    tags = struct.pack("<HHLHH", 274, 3, 1, 6, 0) + struct.pack("<HHL4s", 282, 2, 3, b"72")
    picture = Image.new("RGB", (64, 32), "blue")
    picture.paste("red", (0, 0, 32, 32))
    picture.save(
        tmp_path / "odd.jpg", exif=b"Exif\0\0II*\0" + struct.pack("<LH", 8, 2) + tags + bytes(4)
    )
    assert read_picture(str(tmp_path / "odd.jpg"), (2, 2, 3)).argmax(axis=2).tolist() == [
        [0, 0],
        [2, 2],
    ]


@pytest.mark.parametrize(
    ("kind", "white"),
    [("f4", 1), ("f4", 1.02), ("f4", 255), ("u2", 65_535), ("i4", 255), ("i4", 2**31 - 1)],
)
def test_a_deep_tiff_keeps_its_greys(kind, white, tmp_path):
    Image.fromarray((np.array([[0, 0.5, 1]]) * white).astype(kind)).save(tmp_path / "deep.tif")
    greys = read_picture(str(tmp_path / "deep.tif"), (1, 3, 1)).ravel()
    np.testing.assert_allclose(greys, [0, 127.5, 255], atol=1)
