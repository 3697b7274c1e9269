"""`cdlkeras demo`: the whole job on a generated catalogue."""

import sys
from argparse import Namespace
from contextlib import redirect_stdout

from cdlkeras.cli.output import show, show_table
from cdlkeras.data.dataset import Dataset
from cdlkeras.model import CDL
from cdlkeras.storage.archive import require_model_path

_NEW_TITLE = "Sourdough and rye for the weekend"
_METRICS = ("recall@10", "recall@50", "ndcg@10")


def demo(options: Namespace) -> None:
    """Train on generated books and readers, and show what the model can do."""
    if options.out:
        require_model_path(options.out)
    data = Dataset.generated()
    show(f"{data.report}.\nThe books and readers are made up, so the figures are only a show.\n")
    train, test = data.split(0.2)
    model = CDL(factors=32)
    with redirect_stdout(sys.stderr):
        model.fit(train)

    _show_metrics(model, test)
    _show_a_reader(model, train)
    _show_a_new_book(model)

    show("\nTo look through it in a browser, at http://127.0.0.1:8000/ :")
    if options.out:
        model.save(options.out)
    else:
        show("  cdlkeras demo --out demo.keras")
    show(f'  pip install ".[serve]" && cdlkeras serve {options.out or "demo.keras"}')


def _show_metrics(model: CDL, test: Dataset) -> None:
    metrics = model.evaluate(test, (10, 50), details=True)
    show("\nOn a held-out fifth of the likes:")
    ours = ["cdlkeras", *(metrics[name] for name in _METRICS)]
    popularity = ["popularity", *(metrics[f"popularity/{name}"] for name in _METRICS)]
    show_table(["", *_METRICS], [ours, popularity])


def _show_a_reader(model: CDL, train: Dataset) -> None:
    reader = train.user_ids[0]
    show(f"\nReader {reader} liked:")
    for row in train.likes[[0]].indices[:5]:
        show(f"  {train.content.titles[row]}")
    show("and is recommended:")
    for item in model.recommend(reader, 5):
        show(f"  {item.score:.2f}  {item.title}")


def _show_a_new_book(model: CDL) -> None:
    model.add_items("new", _NEW_TITLE)
    show(f'\nA brand-new book that nobody has read, "{_NEW_TITLE}", is most like:')
    for item in model.similar_items("new", 3):
        show(f"  {item.score:.2f}  {item.title}")
    show("and is recommended to:")
    for reader, score in model.likely_users("new", 3):
        main_topic = model.topics(reader, count=1, words=4)[0]
        show(f"  {score:.2f}  {reader}, who reads about {', '.join(main_topic)}")
