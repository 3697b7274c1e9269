"""all-MiniLM-L6-v2 on citeulike-a-new's new items: frozen, and fine-tuned as in the example."""

import os
from argparse import Namespace
from unittest import mock

from benchmarks import tasks
from benchmarks.harness import isolated, remembered
from benchmarks.results import publish, publish_setup
from cdlkeras import CDL

PAGE = "quality.md"


def _recall_among_new(model: CDL) -> float:
    task = tasks.load(tasks.NEW)
    new = tasks.among(task, task.train.item_ids.mask(tasks.new_items().item_ids))
    return tasks.score(tasks.from_model(model), new, [20])["recall@20"]


def _fitted(kind: str, text_model: str) -> float:
    train = tasks.files_of(tasks.NEW, "train", "items")
    new_items = tasks.new_items()
    if kind == "fine-tuned":
        from examples import fine_tune_minilm

        model = fine_tune_minilm.fine_tuned(train, verbose=0)
        new_items = fine_tune_minilm.with_pieces(new_items)
    else:
        model = CDL(text_model=text_model if kind == "frozen" else None)
        model.fit(train, verbose=0)
    model.add_items(new_items)
    return _recall_among_new(model)


@remembered
def fine_tuning_result(kind: str, text_model: str) -> float:
    with mock.patch.dict(os.environ, KERAS_BACKEND="torch"):
        return isolated(_fitted, kind, text_model)[0]


def run(options: Namespace) -> None:
    names = {
        "words": "words alone",
        "frozen": "words and the frozen model, `text_model=`",
        "fine-tuned": "the fine-tuned model alone",
    }
    rows = [[name, fine_tuning_result(kind, options.text_model)] for kind, name in names.items()]
    publish(PAGE, "fine-tuning", ["encoder", "recall@20, new items only"], rows)
    publish_setup(PAGE, "fine_tuning", "torch", "transformers", name="fine-tuning-setup")
