"""Whether a search finds what was typed, in real catalogues."""

import re
from argparse import Namespace
from collections import Counter

import numpy as np

from benchmarks import tasks
from benchmarks.harness import remembered
from benchmarks.results import publish, publish_setup
from cdlkeras import CDL

PAGE = "quality.md"
_QUERIES = 500


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.casefold())


@remembered
def search_result(name: str) -> list[float]:
    """The training is short, since only the related items depend on it."""
    data = tasks.load(name).train
    rng = np.random.default_rng(0)
    (model := CDL(32, b=0.01, lambda_u=3, lambda_v=1, calibrate=False)).fit(
        data, epochs=1, verbose=0
    )
    titles = [title for title in data.content.titles if _words(title)]
    counts = Counter(word for title in titles for word in set(_words(title)))
    common = [
        word for word, count in counts.items() if count >= 10 and word.isalpha() and len(word) > 2
    ]
    held = [
        word in _words(x.title)
        for word in rng.permutation(sorted(common))[:_QUERIES]
        for x in model.recommend_from_text(str(word))
    ]
    first = [
        model.recommend_from_text(titles[n], 1)[0].title.casefold() == titles[n].casefold()
        for n in rng.permutation(len(titles))[:_QUERIES]
    ]
    return [float(np.mean(held)), float(np.mean(first))]


def run(options: Namespace) -> None:
    names = ("retail-by-time", "steam", "travel-by-time", "movielens-small")
    rows = [[name, *(f"{share:.1%}" for share in search_result(name))] for name in names]
    publish(PAGE, "search", ["", "of the top 10 hold the word", "exact titles come first"], rows)
    publish_setup(PAGE, "search", name="search-setup")
