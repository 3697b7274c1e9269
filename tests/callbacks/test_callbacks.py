from dataclasses import replace

import keras
import numpy as np
import pytest
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.plugin_util import markdown_to_safe_html

import cdlkeras
from cdlkeras import CDLError, Dataset
from cdlkeras.callbacks import ALSUpdate, RankingEvaluation, TensorBoardViews
from tests.support import assert_solved, small_model


def test_stopping_and_checkpoints_see_the_fresh_factors_even_with_als_listed_last(split, tmp_path):
    # The worst epoch is an early one, so that restoring it changes something.
    watch = {"monitor": "val_recall@20", "mode": "min"}
    given = [
        keras.callbacks.ModelCheckpoint(tmp_path / "worst.keras", save_best_only=True, **watch),
        keras.callbacks.EarlyStopping(restore_best_weights=True, patience=2, **watch),
        RankingEvaluation(split[1], k=20),
        ALSUpdate(),
    ]
    model = small_model()
    recalls = model.fit(split[0], epochs=30, verbose=0, callbacks=given).history["val_recall@20"]
    assert recalls[-1] != min(recalls)
    for restored in (model, cdlkeras.load(tmp_path / "worst.keras")):
        assert restored.evaluate(split[1], 20)["recall@20"] == min(recalls)
        assert_solved(restored)


def test_backup_and_restore_brings_back_the_network_u_and_v(split, tmp_path):
    def crash(epoch, logs):
        if epoch == 2:
            raise KeyboardInterrupt

    def fit(model, **hooks):
        given = [keras.callbacks.BackupAndRestore(str(tmp_path / "backup"))]
        given.append(keras.callbacks.LambdaCallback(**hooks))
        return model.fit(split[0], epochs=4, verbose=0, callbacks=given)

    first = small_model()
    second = small_model()
    restored = []
    with pytest.raises(KeyboardInterrupt):
        fit(first, on_epoch_begin=crash)
    assert fit(second, on_train_begin=lambda _: restored.extend(second.get_weights())).epoch == [
        2,
        3,
    ]
    for ours, theirs in zip(restored, first.get_weights(), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    assert second.fit(split[0], epochs=1, verbose=0).epoch == [0]


def test_confidence_weights_reach_the_solver(split):
    weights = split[0].likes.copy()
    weights.data = np.random.default_rng(0).uniform(0.5, 5, weights.nnz).astype(np.float32)
    model = small_model()
    model.fit(split[0], epochs=1, verbose=0, callbacks=[ALSUpdate(weights=weights)])
    np.testing.assert_array_equal(model.data.likes.data, weights.data)
    assert_solved(model)
    with pytest.raises(CDLError, match="just its likes"):
        model.fit(split[0], callbacks=[ALSUpdate(weights=split[1].likes)])


def test_validation_data_and_a_sample_of_users(model, split):
    history = model.fit(split[0], epochs=2, verbose=0, validation_data=split[1], validation_freq=2)
    assert history.history["val_recall@50"] == [model.evaluate(split[1])["recall@50"]]
    assert "val_map@500" in model.fit(split[1], epochs=1, verbose=0, validation_split=0.3).history
    sampled = model.evaluate(split[1], 20, max_users=40)
    assert sampled == model.evaluate(split[1], 20, max_users=40) != model.evaluate(split[1], 20)


def test_held_out_data_that_cannot_be_scored_is_refused(trained, split):
    with pytest.raises(CDLError, match="No held-out like"):
        trained.evaluate(Dataset.from_matrices(np.eye(3)))
    with pytest.raises(CDLError, match="k must be"):
        RankingEvaluation(split[1], k=[])


def test_tensorboard_shows_every_view_and_titles_stay_text(split, tmp_path):
    titles = [f"<b>*{t}*</b>\n\n![x](y)\t`" for t in split[0].content.titles]
    data = replace(split[0], content=replace(split[0].content, titles=titles))
    given = [keras.callbacks.TensorBoard(tmp_path), TensorBoardViews(tmp_path, split[1])]
    small_model().fit(data, epochs=2, verbose=0, callbacks=given, validation_data=split[1])

    events = EventMultiplexer().AddRunsFromDirectory(str(tmp_path))
    events.Reload()
    tags = {run: set(contents["tensors"]) for run, contents in events.Runs().items()}
    assert {"epoch_objective", "epoch_rating_loss", "epoch_reconstruction_loss"} <= tags["train"]
    # Without TensorFlow, Keras writes through tensorboardX, which allows no "@".
    assert {"epoch_recall@300", "epoch_recall_300"} & tags["validation"]
    assert {"offset size/5 or more likes", "_hparams_/session_start_info"} <= tags["cdl"]
    assert events.Tensors("cdl", "recall@M (step is M)")[-1].step == 300
    page = markdown_to_safe_html(
        events.Tensors("cdl", "sample user 1")[0].tensor_proto.string_val[0]
    )
    assert "&lt;b&gt;*" in page
    assert not any(tag in page for tag in ("<b>", "<em>", "<img"))
    rows = (tmp_path / "item_titles.tsv").read_text().splitlines()
    assert {row.count("\t") for row in rows} == {2}
    assert np.loadtxt(tmp_path / "item_vectors.tsv").shape == (len(rows) - 1, 16)
