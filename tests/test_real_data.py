"""The command line on its defaults. These run when CDLKERAS_DATA names the data's folder."""

import json

import pytest

from cdlkeras import Dataset
from cdlkeras.cli.main import main


@pytest.mark.parametrize(
    ("train", "items", "test", "floor"),
    [
        ("citeulike-t/cf-train-10-users.dat", "mult.dat", "cf-test-10-users.dat", 0.565),
        ("travel/train.csv", "questions.csv", "test.csv", 0.25),
    ],
)
def test_recall(real_data, train, items, test, floor, tmp_path, capsys):
    train, model = real_data / train, str(tmp_path / "model.keras")
    files = ["--interactions", str(train), "--items", str(train.with_name(items))]
    assert main(["train", *files, "--out", model]) == 0
    assert main(["evaluate", model, "--interactions", str(train.with_name(test)), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["recall@300"] >= floor


def test_movielens_is_read_as_downloaded(real_data):
    folder = real_data / "movielens-small"
    data = Dataset.from_files(folder / "ratings.csv", folder / "movies.csv")
    assert (data.likes.shape, data.likes.nnz + data.dismissed.nnz) == ((610, 9742), 100_836)
    assert (data.min_rating, data.content.titles[0]) == (4, "Toy Story (1995)")
