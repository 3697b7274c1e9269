"""A command imports only what it needs. Inside pytest, everything has been imported already."""

import re

import pytest

from cdlkeras.cli.arguments import build_parser
from tests.support import ROOT, run_python, write_csv

DATA = "--interactions likes.csv --items items.csv"
SMALL = "--factors 8 --b 0.01 --lambda-u 3 --lambda-v 1 --epochs 1"
COMMANDS = {
    "demo": None,  # test_commands.py starts it in a process of its own
    "train": (f"--continue-from MODEL {DATA} --epochs 1 --logdir logs --out m.keras", "Saved"),
    "recommend": ("MODEL --user u1", "u1,10,"),
    "evaluate": ("MODEL --interactions likes.csv", "recall@300"),
    "export": ("MODEL served", "Wrote served"),
    "similar": ("MODEL --text rye", "\n10,"),
    "likely-users": ("MODEL --item b1", "\n10,u"),
    "explain": ("MODEL --user u1 --item b1", "words in common"),
    "topics": ("MODEL --user u1", ", "),
    "add-items": ("MODEL --items new.csv --out m.keras", "Added 1 item"),
    "update-user": ("MODEL --user eve --liked b1 --out m.keras", "Updated user 'eve'"),
    "tune": (f"{DATA} {SMALL} --lambda-n 0.1 --lambda-w 0 --folds 2 -k 20", "Best:"),
    "inspect": (DATA, "300 users"),
}


def test_every_command_is_listed():
    assert set(re.findall(r"^ {4}([a-z-]+)", build_parser().format_help(), re.M)) == set(COMMANDS)


@pytest.mark.parametrize("command", [name for name, case in COMMANDS.items() if case])
def test_a_command_works_in_a_fresh_process(command, data, model_path, write, tmp_path):
    write_csv(data, tmp_path)
    write("new.csv", "item_id,title\nloaf,Rye and sourdough\n")
    line, expected = COMMANDS[command]
    arguments = [model_path if word == "MODEL" else word for word in line.split()]
    assert expected in "".join(run_python("-m", "cdlkeras", command, *arguments, cwd=tmp_path))


@pytest.mark.parametrize("kind", ["cnn", "rnn", "dense", "paper"])
def test_a_fresh_process_knows_every_encoder(kind, tmp_path):
    model = ROOT / "tests" / "fixtures" / f"format1-{kind}.keras"
    run_python("-m", "cdlkeras", "export", model, tmp_path / "vectors", "--vectors")
    assert (tmp_path / "vectors" / "items.parquet").exists()
