"""What is merged, reported or refused."""

import gzip
import re

import numpy as np
import pytest

from cdlkeras import CDLError, Dataset
from cdlkeras.data.word_vectors import read_word_vectors

ITEMS = "item_id,title\n1,red hat\n2,blue cap\n"
LIKES = "user_id,item_id\nu,1\nv,2\n"
BAG = "1 0:1\n1 1:2\n"


def test_everything_merged_or_left_out_is_reported(write):
    likes = write("likes.csv", "user,item,note\na,1,x\na,1,y\nb,2,x\nb,9,x\nb,4,x\n")
    items = write("items.csv", "item,title,added\n1,red,2020-01-01\n2,hat,\n2,cap,\n3,owl,\n4,,\n")
    data = Dataset.from_files(likes, items)
    assert (data.item_ids, data.content.texts) == (
        list("12349"),
        ["red", "hat\ncap", "owl", "", ""],
    )
    for line in (
        "user = 'user', item = 'item'; not used: 'note'",
        "merged 1 repeated pair",
        "text = 'title'; date = 'added'",
        "merged 1 repeated item row",
        "1 item(s) have no usable text",
        "1 item(s) have no likes",
        "1 item(s) with interactions are not listed ('9')",
        "2 users, 5 items, 4 likes, 4 words",
    ):
        assert line in data.report


def test_the_latest_rating_counts_and_the_threshold_is_adjustable():
    rows = {"user": [1] * 4, "item": list("aabc"), "rating": [2, 5, 4, 5], "time": [9, 1, 1, 1]}
    assert Dataset.from_files(rows).liked_items() == ["b", "c"]
    assert Dataset.from_files(rows, min_rating=5).liked_items() == ["c"]
    assert Dataset.from_files(rows, rating_column="none").liked_items() == ["a", "b", "c"]


def test_counts_and_repeats_become_confidence():
    rows = {"user": [1] * 4, "item": list("aabc"), "plays": [3, 4, 1, 0]}
    assert Dataset.from_files(rows).likes.toarray()[0] == pytest.approx([1 + np.log(7), 1, 0])
    repeats = Dataset.from_files(rows, count_column="none", count_repeats=True)
    assert repeats.likes.toarray()[0] == pytest.approx([1 + np.log(2), 1, 1])


def test_links_dates_numbers_and_ids_are_not_text():
    columns = {
        "sku": ["1", "2"],
        "blurb": ["red hat", "blue cap"],
        "name": ["1984", "2001"],
        "page": ["https://example.org/shoe", "www.example.org/boot"],
        "out": ["3 March 2020", "2020-04-05"],
        "price": ["3,50", "1 200.00"],
        "vendorId": ["acme", "zenith"],
        "ref": ["AB-12", "x9f3"],
    }
    data = Dataset.from_files({"customer": [1], "sku": [1]}, columns)
    assert data.content.texts == ["1984\nred hat", "2001\nblue cap"]


def test_columns_can_be_named_or_numbered(write):
    likes = write("a.csv", "what,who\n1,u\n")
    items = write("b.csv", "words,ref\nred hat,1\n")
    data = Dataset.from_files(likes, items, user_column="WHO", item_column=1, id_column="ref")
    assert (data.user_ids, data.content.titles) == (["u"], ["red hat"])


def test_ambiguous_dates_are_never_guessed():
    rows = {"user": [1, 1], "item": [1, 2], "date": ["01/02/2021", "02/01/2021"]}
    with pytest.warns(UserWarning, match="times are not used"):
        data = Dataset.from_files(rows)
    assert data.times is None
    assert "day or the month" in data.report
    assert np.diff(Dataset.from_files(rows, time_format="%d/%m/%Y").times) < 0


REFUSALS = {
    "empty": ("", ITEMS, "likes.* is empty"),
    "header only": ("user_id,item_id\n", ITEMS, "no rows of data"),
    "swapped": (ITEMS, LIKES, "swapped"),
    "swapped without headers": ("1,red hat\n2,blue cap\n", "7,1\n8,2\n", "swapped"),
    "swapped dat": (BAG, "1 0\n2 0 1\n", "swapped"),
    "no overlap": ("user,item\nu,A1\nv,A2\n", ITEMS, "hardly overlap.*'A1', 'A2'.*'1', '2'"),
    "swapped columns": ("1,u\n2,v\n", ITEMS, "columns swapped"),
    "two user columns": (
        "user_id,customer_id,item_id\n1,1,1\n",
        ITEMS,
        "'user_id' or 'customer_id'",
    ),
    "no user column": ("who,what\n1,1\n", ITEMS, "'who', 'what'.*--user-column"),
    "wordy rating": ("user,item,rating\nu,1,5\n\nv,2,good\n", ITEMS, "line 4: .*'rating'"),
    "thousands": ('user,item,plays\nu,1,"1,234"\n', ITEMS, "line 2: .*ambiguous"),
    "empty id": ("user,item\n,1\n,2\n", ITEMS, "line 2: .*no user or no item"),
    "rounded id": ("user,item\n1.23457E+18,1\n", ITEMS, "line 2: .*lost digits"),
    "short row": ("user,item,rating\nu,1,5\nv,2\nw,1,5\n", ITEMS, "line 3: the row has 2"),
    "unquoted comma": (LIKES, ITEMS + "3,red, green\n", "line 4: .*quotes"),
    "open quote": (LIKES, 'item_id,title\n1,"red\n2,blue\n', "line 2: a quote"),
    "runaway quote": (LIKES, 'item_id,title\n1,"red\n2,"blue" cap\n3,owl\n', "line 2: a quote"),
    "cut-off quote": (LIKES, ITEMS + '3,"red', "line 4: a quote"),
    "bad json": ('{"user": 1, "item": 1}\n{"user": 2,\n', ITEMS, "line 2: .*JSON"),
    "binary": (b"\x7fELF\x01\x00\x02", ITEMS, "not text"),
    "cut-off gzip": (gzip.compress(LIKES.encode())[:-9], ITEMS, "cut-off gzip"),
    "cut-off parquet": (b"PAR1abc", ITEMS, "cut-off Parquet"),
    "cut-off xlsx": (b"PK\x03\x04abc", ITEMS, "damaged"),
    "wrong count": ("1 0\n3 0 1\n1 1\n", BAG, "line 2: .*starts with '3' but holds 2"),
    "item out of range": ("1 0\n2 1 2\n", BAG, "line 2: the item id '2'"),
    "negative id": ("1 0\n2 1 -1\n", BAG, "line 2: the item id '-1'"),
    "blank dat line": ("1 0\n\n2 0 1\n", BAG, "line 2: the line is blank"),
    "huge word id": ("1 0\n2 0 1\n", "1 0:1\n1 1000000000000:1\n", "line 2: the word id"),
    "bad word count": ("1 0\n2 0 1\n", "1 0:1\n1 1:nan\n", "line 2: .*word:count"),
    "transposed dat": ("1 0\n2 0 1\n" * 100, "1 0:1\n" * 200, "transposed"),
    "bad netflix line": ("1:\n5,5,2005-01-01\nx\n", ITEMS, "line 3: expected"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_refusals_name_the_cause(case, write):
    likes, items, message = REFUSALS[case]
    with pytest.raises(CDLError, match=re.compile(message, re.DOTALL)):
        Dataset.from_files(write("likes.dat", likes), write("items.dat", items))


def test_a_gigabyte_line_is_refused_without_being_read(write):
    packed = gzip.compress(b"x" * (1 << 24)) * 64
    with pytest.raises(CDLError, match="line 1: the line is over 16 MB"):
        Dataset.from_files(write("likes.csv.gz", packed))


def test_a_named_encoding_is_used(write):
    items = write("items.csv", "item_id,title\n1,Война\n2,мир\n".encode("cp1251"))
    data = Dataset.from_files(write("likes.csv", LIKES), items, encoding="cp1251")
    assert data.content.titles == ["Война", "мир"]


def test_bad_vectors_are_refused(tmp_path, write):
    paths = write("likes.csv", LIKES), write("items.csv", ITEMS)
    np.save(tmp_path / "objects.npy", np.array([print], object))
    np.save(tmp_path / "short.npy", np.ones((1, 3)))
    cases = {
        "not a whole array": tmp_path / "objects.npy",
        r"short.npy: vectors must be \[2,": tmp_path / "short.npy",
        "row 2: .*'high'": {"id": [1, 2], "x": ["1", "high"], "y": [1, 2]},
        "a vector for none of the items": {"id": [3], "vector": [[1.0]]},
        "row 1: the vector needs 2": {"id": [1, 2], "vector": [[1.0], [1.0, 2.0]]},
    }
    for message, source in cases.items():
        with pytest.raises(CDLError, match=message):
            Dataset.from_files(*paths, vectors=source)


def test_word_vector_files(write):
    glove = "the 9 9\nOwl 1 2\nowl 7 7\nowl face 8 8\ncafe\u0301 -3 4e-1\n"
    for content in (
        glove,
        "5 2\r\n" + glove,
        gzip.compress(glove.encode("utf-8-sig")),
        glove.replace("e\u0301", "é").encode("cp1252"),
    ):
        vectors = read_word_vectors(write("vectors", content), ["owl", "emu", "café"])
        np.testing.assert_allclose(vectors, [[1, 2], [0, 0], [-3, 0.4]])
    for content, message in (
        ("a 1 2\nowl 1\n", "line 2"),
        ("a 1 2\nowl 1 2 3\n", "line 2"),
        ("a 1 2\n", "none of"),
    ):
        with pytest.raises(CDLError, match=message):
            read_word_vectors(write("vectors", content), ["owl"])
