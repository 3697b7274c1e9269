"""The command line on its defaults. These run when CDLKERAS_DATA names the data's folder."""

import json

from cdlkeras import Dataset
from cdlkeras.cli.main import main


def test_recall_on_citeulike_t(real_data, tmp_path, capsys):
    folder = real_data / "citeulike-t"
    model = tmp_path / "model.keras"
    train, test = (folder / f"cf-{part}-10-users.dat" for part in ("train", "test"))
    for command in (
        ("train", "--interactions", train, "--items", folder / "mult.dat", "--out", model),
        ("evaluate", model, "--interactions", test, "--json"),
    ):
        assert main(list(map(str, command))) == 0
    assert json.loads(capsys.readouterr().out)["recall@300"] >= 0.565


def test_travel_is_read_without_its_links(real_data):
    data = Dataset.from_files(*(real_data / "travel" / n for n in ("train.csv", "questions.csv")))
    assert data.likes.shape == (1829, 25_346)
    assert "text = 'title'; not used: 'url'" in data.report


def test_movielens_is_read_as_downloaded(real_data):
    folder = real_data / "movielens-small"
    data = Dataset.from_files(folder / "ratings.csv", folder / "movies.csv")
    assert (data.likes.shape, data.likes.nnz + data.dismissed.nnz) == ((610, 9742), 100_836)
    assert (data.min_rating, data.content.titles[0]) == (4, "Toy Story (1995)")
