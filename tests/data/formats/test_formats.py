"""Ordinary files give the clean file's result."""

import csv
import gzip
import io
import json
import random

import numpy as np
import openpyxl
import pandas as pd
import pytest
import tensorflow as tf

from cdlkeras import Dataset

LIKES = [
    ["userId", "movieId", "rating", "timestamp"],
    ["007", "12", "4.5", "1000000300"],
    ["7", "NA", "5", "1000000200"],
    ["1234567890123456789", "12", "4", "1000000100"],
    ["7", "3", "1.5", "1000000000"],
]
ITEMS = [
    ["movieId", "title", "url"],
    ["12", 'Café "noir", the\nsequel; two', "https://example.org/a"],
    ["NA", "Red planet", "https://example.org/b"],
    ["3", "Blue planet", "https://example.org/c"],
]


def as_csv(rows, **options):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n"} | options).writerows(rows)
    return text.getvalue()


def as_xlsx(rows):
    book = openpyxl.Workbook()
    data = io.BytesIO()
    book.active.append(["A cover sheet"])
    sheet = book.create_sheet()
    for row in [["Export"], [], *rows]:
        sheet.append([12.0 if cell == "12" else cell for cell in row])
    book.save(data)
    return data.getvalue()


def frame(rows):
    return pd.DataFrame(rows[1:], columns=rows[0])


def meaning(data):
    pairs = zip(*data.likes.nonzero(), data.times, strict=True)
    return (
        [(data.user_ids[user], data.item_ids[item], time) for user, item, time in pairs],
        data.dismissed.nnz,
        dict(zip(data.item_ids, data.content.titles, strict=True)),
        sorted(data.vocabulary),
    )


EXPECTED = (
    [("007", "12", 1000000300), ("7", "NA", 1000000200), ("1234567890123456789", "12", 1000000100)],
    1,
    {"12": 'Café "noir", the sequel; two', "NA": "Red planet", "3": "Blue planet"},
    ["blue", "café", "noir", "planet", "red", "sequel", "two"],
)
FILES = {
    "clean": as_csv,
    "bom": lambda rows: as_csv(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: as_csv(rows, delimiter="\t").encode("utf-16"),
    "unmarked utf-16": lambda rows: as_csv(rows).encode("utf-16-be"),
    "windows-1252": lambda rows: as_csv(rows).encode("cp1252"),
    "decimal commas": lambda rows: as_csv(rows, delimiter=";").replace(".5", ",5"),
    "sep line": lambda rows: "sep=;\n" + as_csv(rows, delimiter=";"),
    "crlf": lambda rows: as_csv(rows, lineterminator="\r\n"),
    "all quoted": lambda rows: as_csv(rows, quoting=csv.QUOTE_ALL),
    "title above": lambda rows: "Export of 3 May, draft\n\n" + as_csv(rows),
    "padded title above": lambda rows: as_csv([["Export"] + [""] * (len(rows[0]) - 1), *rows]),
    "blank rows": lambda rows: as_csv([*rows[:2], [""] * len(rows[0]), [], *rows[2:], ["  "]]),
    "stray spaces": lambda rows: as_csv([[f" {cell} " for cell in row] for row in rows]),
    "space before quotes": lambda rows: as_csv(rows).replace(',"', ', "'),
    "trailing delimiter": lambda rows: as_csv([rows[0], *([*row, ""] for row in rows[1:])]),
    "no header": lambda rows: as_csv(rows[1:]),
    "no final newline": lambda rows: as_csv(rows).rstrip(),
    "joined exports": lambda rows: as_csv([*rows[:2], rows[0], *rows[2:]]),
    "spreadsheet ids": lambda rows: as_csv(rows).replace("12,", "12.0,", 1),
    "gzip": lambda rows: gzip.compress(as_csv(rows).encode()),
    "json lines": lambda rows: "\n".join(
        json.dumps(dict(zip(rows[0], row, strict=True))) for row in rows[1:]
    ).replace('"1234567890123456789"', "1234567890123456789"),
    "json array": lambda rows: frame(rows).to_json(orient="records", indent=1),
    "parquet": lambda rows: frame(rows).to_parquet(),
    "gzipped parquet": lambda rows: gzip.compress(frame(rows).to_parquet()),
    "xlsx": as_xlsx,
}
IN_MEMORY = {
    "data frame": frame,
    "indexed frame": lambda rows: frame(rows).set_index(rows[0][0]),
    "categories": lambda rows: frame(rows).astype("category"),
    "tf.data": lambda rows: tf.data.Dataset.from_tensor_slices(frame(rows).to_dict("list")),
    "nested dicts": lambda rows: tf.data.Dataset.from_tensor_slices(
        {"features": frame(rows).to_dict("list")}
    ),
    "batched tuples": lambda rows: tf.data.Dataset.from_tensor_slices(
        tuple(map(list, zip(*rows[1:], strict=True)))
    ).batch(2),
}


@pytest.mark.parametrize("form", FILES)
def test_files(form, write):
    paths = write("likes", FILES[form](LIKES)), write("items", FILES[form](ITEMS))
    assert meaning(Dataset.from_files(*paths)) == EXPECTED


@pytest.mark.parametrize("form", IN_MEMORY)
def test_tables_in_memory(form):
    assert meaning(Dataset.from_files(*map(IN_MEMORY[form], (LIKES, ITEMS)))) == EXPECTED


@pytest.mark.parametrize("seed", range(40))
def test_random_tables_read_back(seed, write):
    rng = random.Random(seed)

    def text(alphabet, longest):
        return "".join(rng.choices(alphabet, k=rng.randint(1, longest)))

    ids = sorted({text("0123456789", 20) + text('aЖ日,;" |', 3) + "x" for _ in range(15)})
    titles = {item: "w" + text('ab ,;|\t"\né=', 25) + "z" for item in ids}
    pairs = {(text("012", 3), rng.choice(ids)) for _ in range(40)}
    options = {
        "delimiter": rng.choice(",;\t|"),
        "lineterminator": rng.choice(["\n", "\r\n"]),
        "quoting": rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    }
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-32"])
    tables = [("User-ID", "ISBN"), *sorted(pairs)], [("ISBN", "Book-Title"), *titles.items()]
    paths = [write(f"{n}.csv", as_csv(t, **options).encode(encoding)) for n, t in enumerate(tables)]
    data = Dataset.from_files(*paths)
    cells = zip(*data.likes.nonzero(), strict=True)
    assert {(data.user_ids[user], data.item_ids[item]) for user, item in cells} == pairs
    assert dict(zip(data.item_ids, data.content.texts, strict=True)) == titles


@pytest.mark.parametrize(
    "days",
    [
        ("2021-02-01", "2021-01-13"),
        ("2021-02-01T00:00:00Z", "2021-02-01T01:00:00+02:00"),
        ("01/02/2021", "13/01/2021"),
        ("02/01/2021", "01/13/2021"),
        ("01.02.2021 10:00", "02.01.2021 10:00"),
        ("1 Feb 2021", "January 13, 2021"),
    ],
)
def test_date_spellings(days):
    later, earlier = Dataset.from_files({"user": [1, 1], "item": [1, 2], "date": days}).times
    assert later > earlier


def test_movielens_100k(write):
    likes = write("u.data", "196\t1\t5\t881250949\n186\t2\t3\t891717742\n22\t2\t4\t878887116\n")
    rows = [
        "1|Misérables, Les (1995)|01-Jan-1995||http://example.org/?a|0|1",
        '2|"Quoted (1996)|02-Feb-1996||http://example.org/?b|1|0',
    ]
    data = Dataset.from_files(likes, write("u.item", "\n".join(rows).encode("latin-1")))
    assert data.content.titles == ["Misérables, Les (1995)", '"Quoted (1996)']
    assert sorted(data.vocabulary) == ["1995", "1996", "les", "misérables", "quoted"]
    assert data.likes.toarray().tolist() == [[1, 0], [0, 0], [0, 1]]


def test_movielens_double_colons(write):
    likes = write("ratings.dat", "1::10::5::978300760\n2::11::4::978300761\n")
    items = write("movies.dat", "10::Heat: Part, One (1995)::Action|Crime\n11::Up (2009)::Comedy\n")
    data = Dataset.from_files(likes, items)
    assert data.content.titles == ["Heat: Part, One (1995)", "Up (2009)"]
    assert {"crime", "comedy"} <= set(data.vocabulary)
    assert data.likes.nnz == 2


def test_netflix_blocks_in_one_file_or_a_folder(write, tmp_path):
    blocks = ["1:\n88,5,2005-09-06\n99,3,2005-05-13\n", "2:\r\n99,5,2004-01-01\r\n"]
    titles = write("movie_titles.txt", b"1,2003,Dinosaur Planet\n2,NULL,Love, Actually \xe9\n")
    for number, block in enumerate(blocks):
        write(f"mv_000000{number}.txt", block)
    for source in (write("all.txt", "".join(blocks)), tmp_path):
        data = Dataset.from_files(source, titles, min_rating=5)
        assert data.likes.toarray().tolist() == [[1, 0], [0, 1]]
        assert data.content.titles == ["Dinosaur Planet", "Love, Actually é"]


def test_citeulike_files_in_any_pairing(write):
    lists = write("users.dat", "2 0 2\n0 \n1 1")
    bag = write("mult.dat", "2 0:1 1:3\n0\n1 1:1")
    table = write("likes.csv", "user,item\n0,0\n0,2\n2,1\n")
    items = write("items.csv", "item_id,title\n0,owl emu emu emu\n1,\n2,emu\n")
    words = write("vocabulary.dat", "owl\nemu")
    for pairing in ((lists, bag), (lists, items), (table, bag), (table, items)):
        data = Dataset.from_files(*pairing, words)
        assert data.likes[data.user_ids.rows([0, 2])].toarray().tolist() == [[1, 0, 1], [0, 1, 0]]
        assert data.content.bag.toarray().tolist() == [[1, 3], [0, 0], [0, 1]]


def test_tags_from_a_table_a_column_or_either_kind_of_list(write):
    likes = {"user": [0], "item": [0]}
    items = {"item": [0, 1, 2], "title": ["x1 x2"] * 3, "shelf": ["old hat|new", "", "new"]}
    names = write("tags.dat", "old hat\nnew")
    for options in (
        {"tag_columns": "shelf"},
        {"tags": {"userId": [5, 5, 6], "item": [0, 0, 2], "tag": ["Old Hat", "new", "new"]}},
        {"tags": write("item-tag.dat", "2 0 1\n0\n1 1"), "tag_names": names},
        {"tags": write("tag-item.dat", "1 0\n2 0 2"), "tag_names": names},
    ):
        data = Dataset.from_files(likes, items, text_columns="title", **options)
        assert data.vocabulary[2:] == ["#new", "#old hat"]
        assert data.content.bag.toarray()[:, 2:].tolist() == [[1, 1], [0, 0], [1, 0]]


def test_vectors_from_npy_or_by_id(tmp_path):
    likes = {"user": [0], "item": ["a"]}
    items = {"item": ["a", "b"], "title": ["x", "y"]}
    np.save(tmp_path / "v.npy", [[1, 2], [3, 4.5]])
    pd.DataFrame({"id": ["b", "a"], "vector": [[3, 4.5], [1, 2]]}).to_parquet(
        tmp_path / "v.parquet"
    )
    wide = {"item": ["b", "a"], "d0": [3, 1], "d1": [4.5, 2]}
    for source in (tmp_path / "v.npy", tmp_path / "v.parquet", wide):
        vectors = Dataset.from_files(likes, items, vectors=source).content.vectors
        assert vectors.tolist() == [[1, 2], [3, 4.5]]
    assert Dataset.from_files(likes, vectors=wide).item_ids == ["b", "a"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("plain_rows", [0, 50, 20_000])
def test_unicode_and_western_files_are_read_however_late_their_accents_come(
    write, encoding, plain_rows
):
    titles = [f"Plain lamp number {number}" for number in range(plain_rows)]
    titles += ["Crème brûlée à l’ancienne", "Größere Gläser", "Piña colada – 5 €"]
    items = write("items.csv", as_csv([("id", "title"), *enumerate(titles)]).encode(encoding))
    data = Dataset.from_files({"user": [1, 1], "item": [0, 1]}, items)
    assert list(data.content.titles[-3:]) == titles[-3:]
    assert ("(--encoding)" in data.report) == (encoding == "cp1252")


@pytest.mark.parametrize("title", ["Mug £5", "Jalapeño dip", "Più caffè", "São João", "Rug 2 m²"])
def test_one_western_accent_is_enough(write, title):
    rows = [("id", "title"), *enumerate(["Linen apron", "Oak stool", "Cork tray", title])]
    items = write("items.csv", as_csv(rows).encode("cp1252"))
    assert Dataset.from_files({"user": [1], "item": [0]}, items).content.titles[-1] == title
