"""Other files of the kinds in `exports`: the rules are general."""

import bz2
import io
import json
import lzma
import uuid
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest

from cdlkeras import CDLError, Dataset, system
from cdlkeras.data.bags import read_texts
from cdlkeras.data.history.merging import merged
from cdlkeras.data.items import in_terms_of
from cdlkeras.data.text.tokenizer import Vocabulary

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(0)
PAIRS = {"user": np.repeat(range(20), 10), "item": np.tile(range(10), 20)}
STARS = RNG.choice([1, 2, 3, 4, 5], 200, p=[0.05, 0.1, 0.2, 0.35, 0.3])
ITEMS = "item_id,title\n1,red hat\n2,blue cap\n"
LIKES = "user_id,item_id,rating\nu,1,5\nv,2,5\n"


def pairs_of(data):
    pairs = data.likes.tocoo()
    return {
        (data.user_ids[u], data.item_ids[i]): w
        for u, i, w in zip(*pairs.coords, pairs.data, strict=True)
    }


def test_a_column_is_judged_by_its_values():
    assert Dataset.from_files(PAIRS | {"Bewertung": STARS}).likes.nnz == np.sum(STARS >= 4)
    assert Dataset.from_files(PAIRS | {"is_click": STARS % 2}).likes.nnz == np.sum(STARS % 2)
    quiet = {"price": PAIRS["item"] / 2 + 0.5, "member": PAIRS["user"] % 2, "shop": [1] * 200}
    assert Dataset.from_files(PAIRS | quiet, user_column="user").likes.nnz == 200
    for name, values in {"mobile": STARS % 2, "slot": RNG.integers(1, 11, 200)}.items():
        with pytest.warns(UserWarning, match=f"--rating-column '{name}'"):
            assert Dataset.from_files(PAIRS | {name: values}).likes.nnz == 200
        Dataset.from_files(PAIRS | {name: values}, rating_column="none")
    with pytest.warns(UserWarning, match="read as counts"):
        assert Dataset.from_files(PAIRS | {"rating": RNG.zipf(1.8, 200)}).likes.nnz == 200
    with pytest.warns(UserWarning, match="ratings are -1"):
        assert (
            Dataset.from_files(PAIRS | {"rating": np.where(STARS == 1, -1, STARS)}).min_rating == 4
        )


def test_events_have_weights_and_the_latest_can_undo_a_like():
    rows = [
        ("a", "view", 1), ("a", "Purchase", 2), ("a", "view", 3),
        ("b", "thumbsDown", 2), ("b", "view", 1),
        ("c", "remove_from_cart", 1), ("c", "view", 2),
        ("d", "impression", 1),
    ]  # fmt: skip
    log = dict(zip(("item", "what", "time"), zip(*rows, strict=True), strict=True)) | {
        "user": ["u"] * 8
    }
    assert pairs_of(Dataset.from_files(log)) == {("u", "a"): 1, ("u", "c"): 1}
    data = Dataset.from_files(log, events=["purchase=5", "view=0.5"])
    assert (pairs_of(data), data.dismissed.nnz) == ({("u", "a"): 5, ("u", "c"): 0.5}, 1)
    assert pairs_of(Dataset.from_files(log, events={"view": 0})) == {("u", "a"): 1}
    for events, message in (
        ("buy=5", "no event 'buy'.*'purchase'"),
        ("view", "such as purchase=5"),
    ):
        with pytest.raises(CDLError, match=message):
            Dataset.from_files(log, events=events)


def test_ids_that_count_from_another_number(write):
    items = {"doc.id": [1, 2, 3, 4], "title": ["owl", "emu", "cat", "dog"]}
    with pytest.warns(UserWarning, match="so they were shifted"):
        data = Dataset.from_files(write("users.dat", "2 0 1\n1 3\n"), items)
    assert dict(zip(data.item_ids, data.content.titles, strict=True))["0"] == "owl"
    likes = {"user": [1, 1], "doc.id": [0, 2]}
    with pytest.warns(UserWarning, match="give --id-offset -1"):
        Dataset.from_files(likes, items)
    assert Dataset.from_files(likes, items, id_offset=-1).item_ids == list("0123")
    assert Dataset.from_files(likes, items, id_offset=0).item_ids == list("12340")


@pytest.mark.parametrize(
    "times",
    [
        [1705276800000, 1705363200000],
        [1705276800 * 10**6, 1705363200 * 10**6],
        [20240115, 20240116],
        ["45306,0", "45307,0"],
    ],
)
def test_times_in_other_units(times):
    data = Dataset.from_files({"user": [1, 1, 1], "item": [1, 2, 3], "date": [*times, None]})
    np.testing.assert_array_equal(data.times, [1705276800, 1705363200, np.nan])


def test_structured_cells_give_only_their_names():
    columns = {
        "id": range(6),
        "title": [f"Film {letter}" for letter in "uvwxyz"],
        "genres": ['[{"id": 28, "name": "Action"}]', "['Drama', 'War']"] * 3,
        "studio": ['{"name": "Acme", "size": "big"}', '{"name": "Zenith"}'] * 3,
        "related": ["p-17 p-18", "p-19|p-20|p-21"] * 3,
        "status": ["Released"] * 6,
    }
    content = Dataset.from_files({"user": [1], "item": [1]}, columns).content
    assert content.texts[:2] == ["Film u\nAction", "Film v\nDrama|War"]
    assert content.labels[1] == ("drama", "war")


def test_titles_found_in_a_days_log_do_not_replace_a_models_text():
    old = Dataset.from_files(
        {"user": [1], "item": [1]}, {"item": [1], "title": ["red"], "body": ["wool hat"]}
    )
    day = Dataset.from_files({"user": [2, 2], "item": [1, 2], "title": ["red", "wool"]})
    assert merged(old, day).content.bag.sum(axis=1).tolist() == [3, 1]


def zipped(files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def test_a_zip_as_downloaded(write):
    files = {
        "ratings.csv": LIKES,
        "films.csv": ITEMS,
        "tags.csv": "user_id,item_id,tag\nw,1,x\n",
        "README.txt": "Hello",
    }
    path = write(
        "set.zip",
        zipped({f"set/{name}": text for name, text in files.items()} | {"__MACOSX/._x": "?"}),
    )
    for sources in ([path], [path, path], [path / "ratings.csv", path / "set" / "films.csv"]):
        data = Dataset.from_files(*sources)
        assert (data.user_ids, data.content.titles) == (["u", "v"], ["red hat", "blue cap"])
    with pytest.raises(CDLError, match=r"Name one, such as .*test\.csv or .*train\.csv"):
        Dataset.from_files(write("two.zip", zipped({"train.csv": LIKES, "test.csv": LIKES})))


def test_a_folder_of_parts_with_partitions(tmp_path):
    for day, user in (("2024-01-15", "u"), ("2024-01-16", "v")):
        folder = tmp_path / f"date={day}"
        folder.mkdir()
        (folder / f"part-{uuid.uuid4()}.csv").write_text(f"user,item\n{user},1\n")
    assert Dataset.from_files(tmp_path).times.tolist() == [1705276800, 1705363200]
    (folder / f"part-{uuid.uuid4()}.csv").write_text("user,item,note\nw,1,x\n")
    with pytest.raises(CDLError, match="not parts of one table"):
        Dataset.from_files(tmp_path)


@pytest.mark.parametrize(
    "content",
    [
        bz2.compress(LIKES.encode()),
        lzma.compress(LIKES.encode()),
        LIKES.replace(",", "~"),
        LIKES + "NULL,1,5\n#N/A,2,5\nw,,5\nGrand Total,,25\n",
        json.dumps(
            {"count": 2, "data": [{"user": {"id": u}, "item_id": n} for n, u in enumerate("uv", 1)]}
        ).replace('"user"', '"Customer"'),
        json.dumps(
            [{"user": u, "item": n, "note": "x " * (1 << 22)} for n, u in enumerate("uv", 1)]
        ),
        '{"user": "u", "items": [1]}\n{"user": "v", "items": [2, 2]}\n',
        'user,history\nu,1\nv,"[2, 2]"\n',
    ],
    ids=["bz2", "xz", "tilde", "missing ids", "wrapped", "one long line", "lists", "cell lists"],
)
def test_other_shapes(content, write):
    data = Dataset.from_files(write("likes", content), write("items", ITEMS))
    assert pairs_of(data) == {("u", "1"): 1, ("v", "2"): 1}


def test_an_unknown_delimiter_and_bad_rows(write):
    path = write("likes.txt", LIKES.replace(",", "¦"))
    with pytest.raises(CDLError, match="--delimiter"):
        Dataset.from_files(path)
    assert Dataset.from_files(path, write("items", ITEMS), delimiter="¦").likes.nnz == 2
    data = Dataset.from_files(
        write("bad.csv", LIKES + "w,1\nx,2,good\ny,1,5\n"), skip_bad_rows=True
    )
    assert data.user_ids == ["u", "v", "y"]
    assert all(words in data.report for words in ("malformed row(s) (at line 4)", "(at line 5)"))


@pytest.mark.parametrize(
    ("encoding", "title"),
    [
        ("cp1251", "Война и мир, том первый"),
        ("cp932", "東京のおいしいラーメン屋さん"),
        ("gb18030", "机器学习入门与深度学习实践"),
        ("cp1253", "Η ιστορία της αρχαίας Ελλάδας"),
        ("cp1250", "Příliš žluťoučký kůň úpěl ďábelské ódy"),
        ("cp1252", "Les Misérables à Noël, déjà l’été"),
        ("cp1252", "Größere Äpfel für süße Kuchen"),
    ],
)
def test_legacy_encodings_are_detected_and_named(encoding, title, write):
    items = "id;title\n" + "".join(f"{n};{title}\n" for n in range(1, 13))
    data = Dataset.from_files(write("likes", LIKES), write("items", items.encode(encoding)))
    assert (data.content.titles[0], "not UTF-8, so read as" in data.report) == (title, True)


def test_workbook_traps(write):
    book = openpyxl.Workbook()
    data = io.BytesIO()
    for sheet, user in ((book.active, "hidden"), (book.create_sheet(), "u")):
        for row in [
            ("user", "item", "title"),
            (user, 1, "red_x000D_ hat"),
            ("#N/A", 1, "x"),
            ("v", 2, '=IF(1,"","x")'),
        ]:
            sheet.append(row)
    book.worksheets[0].sheet_state = "hidden"
    book.save(data)
    read_back = Dataset.from_files(write("book.xlsx", data.getvalue()))
    assert (read_back.user_ids, sorted(read_back.vocabulary)) == (["u", "v"], ["hat", "red"])
    assert "1 formula(s) with no result" in read_back.report


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (
            pa.array([uuid.UUID(int=n).bytes for n in (1, 2)], pa.uuid()),
            [str(uuid.UUID(int=n)) for n in (1, 2)],
        ),
        (pa.array([Decimal(1), Decimal(20)], pa.decimal128(20, 9)), ["1", "20"]),
        (pa.array([b"\x01\x20", b"\x01\x0a"]), ["0120", "010a"]),
        (pa.array([b" A", b"\tA"]), ["2041", "0941"]),
    ],
)
def test_parquet_ids(ids, expected, tmp_path):
    pyarrow.parquet.write_table(pa.table({"user_id": ids, "item_id": [1, 1]}), tmp_path / "likes")
    assert Dataset.from_files(tmp_path / "likes").user_ids == expected


def test_a_containers_limit_bounds_what_is_read(write, monkeypatch):
    limit = write("memory.max", "1000")
    monkeypatch.setattr(system, "_CONTAINERS", [(limit.parent, limit.name, "none", ())])
    with pytest.raises(CDLError, match="a third of the free memory"):
        Dataset.from_files(write("likes.csv", LIKES))


@pytest.mark.parametrize(
    "forms",
    [
        ["책", "책을", "책이", "책에서는", "책으로"],
        ["고양이", "고양이가", "고양이를", "고양이의"],
        ["كتاب", "كِتَابٌ", "كتـــاب"],
        ["İstanbul", "istanbul", "ISTANBUL"],
        ["ILIK", "ılık"],
        ["Café", "<b>caf&eacute;</b>", "caf&amp;#233;"],
    ],
)
def test_one_word_stays_one(forms):
    assert read_texts(forms, stop_words=[]).bag.toarray().tolist() == [[1]] * len(forms)


def test_different_words_stay_apart():
    words = ["C++", "C#", "C", "사과", "마을", "포도"]
    assert sorted(read_texts(words, stop_words=[]).vocabulary) == sorted(map(str.lower, words))


def test_stop_words_suit_the_language():
    german = ["Der Hund und die Katze", "Das Haus mit dem Garten", "Ein Buch für die Reise"]
    assert sorted(read_texts(german).vocabulary) == [
        "buch",
        "garten",
        "haus",
        "hund",
        "katze",
        "reise",
    ]
    english = ["Computer research", "Web design", "Die casting", "La La Land"]
    assert {"computer", "research", "web", "die", "la"} <= {*read_texts(english).vocabulary}


def test_a_saved_vocabulary_keeps_its_rules():
    old = read_texts(["c br"], Vocabulary(["c", "br"], rules=1))
    assert in_terms_of(old, read_texts(["C++<br>"])).bag.toarray().tolist() == [[1, 1]]


@pytest.mark.parametrize("first", ["2 0 1\n1 1\n", "user,item\nu,1\n"])
def test_lists_of_ids_are_never_taken_for_parts(tmp_path, first):
    for day, text in enumerate((first, "1 0\n2 1 2\n")):
        folder = tmp_path / f"day={day}"
        folder.mkdir()
        (folder / "users.dat").write_text(text)
    with pytest.raises(CDLError, match=r"users\.dat holds lists of ids.*Name one file"):
        Dataset.from_files(tmp_path)
