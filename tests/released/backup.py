"""Writes a release's own backup, and a model from its parts, with what they gave at the time.

A release runs this once, after `models.py`, and its folder is never written again:
`python -m tests.released.backup tests/fixtures/release-VERSION`.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import keras
import numpy as np

import cdlkeras
from cdlkeras import layers
from cdlkeras.cli.main import main
from cdlkeras.storage.journal import Journal, journal_beside
from tests.released.models import answers_of


def _write_backup(release):
    """Back up a model that has a copy for rollback, and a journal with changes since."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "shop.keras")
        shutil.copy(release / "shop.keras", path)
        cdlkeras.retrain(path, epochs=1, verbose=False)
        live = cdlkeras.Recommender.load(path)
        live.intake.follow(Journal(journal_beside(path)), writable=True)
        live.update_user("eve", ["b8", "b9"])
        live.remove_items("b5")
        assert main(["backup", str(path), str(release / "backup")]) == 0
        return answers_of(live)


def inputs_of_parts():
    data = cdlkeras.Dataset.generated(users=40, items=30)
    return data, [np.arange(30, dtype=np.int32), data.content.bag.toarray()]


def _write_parts(release):
    data, inputs = inputs_of_parts()
    weighting = layers.WordWeighting()
    encoder = layers.SDAEEncoder(factors=8)
    decoder = layers.SoftmaxDecoder()
    layers.adapt(data, weighting, encoder, decoder)
    row = keras.Input((), dtype="int32")
    bag = keras.Input((len(data.vocabulary),))
    clean = weighting(bag)
    code = encoder(layers.MaskingNoise()(clean))
    offset = layers.Factors(8, popularity=0.1)(row, code)
    model = keras.Model([row, bag], [offset, layers.ReconstructionLoss(decoder)(code, clean)])
    model.compile("adam")
    update = cdlkeras.callbacks.ALSUpdate(data=data, encode=lambda: encoder(weighting(inputs[1])))
    model.fit(inputs, epochs=2, callbacks=[update], verbose=0)
    (release / "parts").mkdir()
    model.save(release / "parts" / "model.keras")
    return [output.tolist() for output in model.predict(inputs, verbose=0)]


if __name__ == "__main__":
    release = Path(sys.argv[1])
    answers = {"backup": _write_backup(release), "parts": _write_parts(release)}
    (release / "more-answers.json").write_text(json.dumps(answers) + "\n")
