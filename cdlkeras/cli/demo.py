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
    if options.out:
        require_model_path(options.out)
    data = Dataset.generated()
    show(f"{data.report}.\nThe books and readers are made up, so the figures are only a show.\n")
    train, test = data.split(0.2)
    model = CDL(factors=32)
    with redirect_stdout(sys.stderr):
        model.fit(train)

    found = model.evaluate(test, (10, 50), details=True)
    show("\nOn a held-out fifth of the likes:")
    systems = {"cdlkeras": "", "popularity": "popularity/"}
    rows = [(name, *(found[key + metric] for metric in _METRICS)) for name, key in systems.items()]
    show_table(["", *_METRICS], rows)

    user = train.user_ids[0]
    show(f"\nReader {user} liked:")
    for row in train.likes[[0]].indices[:5]:
        show(f"  {train.content.titles[row]}")
    show("and is recommended:")
    for item in model.recommend(user, 5):
        show(f"  {item.score:.2f}  {item.title}")

    model.add_items("new", _NEW_TITLE)
    show(f'\nA brand-new book that nobody has read, "{_NEW_TITLE}", is most like:')
    for item in model.similar_items("new", 3):
        show(f"  {item.score:.2f}  {item.title}")
    show("and is recommended to:")
    for reader, score in model.likely_users("new", 3):
        show(f"  {score:.2f}  {reader}, who reads about {', '.join(model.topics(reader, 1, 4)[0])}")

    show("\nTo look through it in a browser, at http://127.0.0.1:8000/ :")
    if options.out:
        model.save(options.out)
    else:
        show("  cdlkeras demo --out demo.keras")
    show(f'  pip install ".[serve]" && cdlkeras serve {options.out or "demo.keras"}')
