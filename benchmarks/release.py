"""This checkout beside an earlier commit, in turns: a fit, a top 10, and the memory of each."""

import json
import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np

from benchmarks import tasks
from benchmarks.harness import peak_until_exit

_ROOT = Path(__file__).parent.parent
_TURNS = 3
_SETS = {
    "baskets/retail": ("baskets/retail/train.csv.gz", "baskets/retail/items.csv"),
    "citeulike-t": ("citeulike-t/users.dat", "citeulike-t/mult.dat"),
}
# Both use only what every release offers.
_FIT = """
import json, sys, time, cdlkeras
likes, items, path = sys.argv[1:]
data = cdlkeras.Dataset.from_files(likes, items)
model = cdlkeras.CDL()
start = time.perf_counter()
model.fit(data, verbose=0)
seconds = time.perf_counter() - start
model.save(path)
print(json.dumps({"a fit, s": seconds}))
"""
_ANSWER = """
import json, statistics, sys, time, cdlkeras
answers = cdlkeras.Recommender.load(sys.argv[-1])
users = list(answers.data.user_ids)
def milliseconds(who):
    start = time.perf_counter()
    answers.recommend(who, 10)
    return 1000 * (time.perf_counter() - start)
one = statistics.median(map(milliseconds, users[:1500]))
everyone = statistics.median(milliseconds(users) for _ in range(3))
print(json.dumps({"a top 10, ms": one, "all users' top 10, ms": everyone}))
"""


def _measured(tree: Path, files: list[Path], folder: str) -> dict[str, float]:
    environment = {k: v for k, v in os.environ.items() if k != "OPENBLAS_NUM_THREADS"}
    environment["PYTHONPATH"] = str(tree)
    figures = {}
    for program, peak_name in ((_FIT, "its peak, MB"), (_ANSWER, "their peak, MB")):
        command = [sys.executable, "-c", program, *files, Path(folder, "model.keras")]
        with subprocess.Popen(
            command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        ) as process:
            peak = peak_until_exit(process)
            printed, _ = process.communicate()
        figures |= json.loads(printed.splitlines()[-1])
        figures[peak_name] = 1000 * peak
    return figures


def run(options: Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        earlier = Path(folder, "earlier")
        earlier.mkdir()
        archive = ["git", "-C", _ROOT, "archive", options.against, "cdlkeras"]
        tar = subprocess.run(archive, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", earlier], input=tar, check=True)

        for name, files in _SETS.items():
            paths = [tasks.path(file).resolve() for file in files]
            turns = [
                [_measured(tree, paths, folder) for tree in (_ROOT, earlier)] for _ in range(_TURNS)
            ]
            print(f"{name}: this checkout, {options.against}, and their ratio")
            for figure in turns[0][0]:
                ours, theirs = np.median([[one[figure] for one in turn] for turn in turns], axis=0)
                print(f"  {figure:24}{ours:9.2f}{theirs:9.2f}{ours / theirs:7.2f}", flush=True)
