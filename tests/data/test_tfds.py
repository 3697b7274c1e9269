"""Real TFDS preparation, from a folder or from loopback."""

import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
import tensorflow_datasets as tfds

from cdlkeras import CDLError, Dataset

FILES = {
    "users.dat": "2 0 2\n1 1\n0",
    "mult.dat": "2 0:1 1:3\n0\n1 1:1",
    "vocabulary.dat": "owl\nemu",
}


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "files").mkdir()
    for name, content in FILES.items():
        (tmp_path / "files" / name).write_text(content)
    return tmp_path / "files"


@pytest.fixture
def url(folder):
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize(("name", "source"), [("citeulike-t", "url"), ("citeulike-a", "folder")])
def test_citeulike_is_prepared_once_and_equals_its_files(name, source, request, folder, tmp_path):
    for _ in range(2):
        data = Dataset.from_tfds(
            name, source=request.getfixturevalue(source), data_dir=tmp_path / "tfds"
        )
        assert data.likes.toarray().tolist() == [[1, 0, 1], [0, 1, 0], [0, 0, 0]]
        assert data.content.bag.toarray().tolist() == [[1, 3], [0, 0], [0, 1]]
        assert data.vocabulary == ["owl", "emu"]
        (folder / "users.dat").unlink(missing_ok=True)


def test_a_folder_with_raw_text_keeps_it(folder, tmp_path):
    (folder / "mult.dat").unlink()
    (folder / "items.csv").write_text("item_id,title,abstract\n0,Owls,fly\n1,Emus,run\n2,,\n")
    data = Dataset.from_tfds("citeulike-a", source=folder, data_dir=tmp_path / "tfds")
    assert (data.content.titles, data.content.tokens.nnz) == (["Owls", "Emus", ""], 4)


def test_a_failed_download_says_how_to_use_a_local_copy(url, tmp_path):
    with pytest.raises(CDLError, match=r"local copy, clone .*citeulike-t.*--source"):
        Dataset.from_tfds("citeulike-t", source=f"{url}/absent", data_dir=tmp_path / "tfds")


def test_movielens_ratings_through_tfdss_own_builder(folder, url, tmp_path, monkeypatch):
    genres = "|0" * 5 + "|1" + "|0" * 13
    with zipfile.ZipFile(folder / "ml-100k.zip", "w") as archive:
        archive.writestr(
            "ml-100k/u.data", "1\t1\t5\t881250949\n1\t2\t2\t881250950\n2\t2\t4\t881250951\n"
        )
        archive.writestr(
            "ml-100k/u.item", f"1|Red Owl (1995)|||{genres}\n2|Blue Emu (1996)|||{genres}\n"
        )
        archive.writestr("ml-100k/u.user", "1|24|M|technician|85711\n2|53|F|other|94043\n")
    builder = tfds.builder_cls("movielens")
    monkeypatch.setattr(
        builder.builder_configs["100k-ratings"], "_download_url", f"{url}/ml-100k.zip"
    )
    data = Dataset.from_tfds("movielens/100k-ratings", data_dir=tmp_path / "tfds")
    assert (data.likes.nnz, data.dismissed.nnz) == (2, 1)
    assert sorted(data.vocabulary) == ["1995", "1996", "blue", "comedy", "emu", "owl", "red"]
