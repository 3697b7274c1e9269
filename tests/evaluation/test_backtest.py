"""`backtest`, mostly with scoring functions, which need no training."""

import json
from dataclasses import replace

import keras
import numpy as np
import pandas as pd
import pytest

import cdlkeras
from cdlkeras import CDLError, Dataset
from cdlkeras.evaluation.tasks import kind_of_windows, windows_of
from cdlkeras.jobs.rebuilding import untrained_copy
from tests.support import log_table, small_model, stream_of_likes, write_csv

TITLE = '</td><script>document.title = "run"</script><img src="http://localhost:9/x">'


def at_random(train):
    rng = np.random.default_rng(train.likes.nnz)
    return lambda users: rng.random((len(users), len(train.item_ids)))


def oracle_of(data):
    """It knows all likes, and so has a perfect list for everyone."""
    return lambda train: lambda users: data.likes[data.user_ids.find(users)]


def noise(seed):
    rng = np.random.default_rng(seed)
    users, items = rng.integers(150, size=1500), rng.integers(120, size=1500)
    return Dataset.from_files(log_table(zip(users, items, rng.random(1500) * 1e6, strict=True)))


@pytest.fixture(scope="module")
def log():
    data = stream_of_likes()
    return replace(data, content=replace(data.content, titles=[TITLE] * len(data.item_ids)))


@pytest.fixture(scope="module")
def result(log):
    return cdlkeras.backtest(log, {"oracle": oracle_of(log), "<b>dice": at_random})


def test_the_verdict_is_on_the_first_model_and_any_two_can_be_compared(result):
    assert (result.verdict, result.compare("<b>dice").verdict) == ("ahead", "behind")
    assert result.compare("EASE", "oracle").verdict == "behind"
    assert "oracle is ahead of the best baseline" in str(result)
    found = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert (found["verdict"], found["ratio"]) == ("ahead", list(result.ratio))
    with pytest.raises(CDLError, match="oracle"):
        result.compare("nobody")


def test_every_figure_follows_from_the_users_own(result):
    users = result.per_user().to_pandas().query("task == 'new likes'")
    task = result.to_dict()["tasks"]["new likes"]
    means = users.groupby("system")["ndcg@20"].mean()
    assert {name: own["ndcg@20"] for name, own in task["systems"].items()} == pytest.approx(
        dict(means)
    )
    assert task["baseline"] == means.drop(["oracle", "<b>dice"]).idxmax()
    assert result.ratio.estimate == pytest.approx(means["oracle"] / means[task["baseline"]])
    for group, of_group in users[users.system == "oracle"].groupby("group"):
        found = task["models"]["oracle"]["groups"][group]
        assert (found["lists"], found["ours"]) == pytest.approx(
            (len(of_group), of_group["ndcg@20"].mean())
        )
    assert task["systems"]["<b>dice"]["coverage"] == 1
    assert task["systems"]["recent popularity"]["coverage"] < 0.2


def test_a_model_is_shown_nothing_of_its_window(log):
    pasts = []
    found = cdlkeras.backtest(log, lambda train: pasts.append(train) or at_random(train)).to_dict()
    for number, (past, window) in enumerate(zip(pasts, found["windows"], strict=True)):
        assert past.times.max() < window["start"]
        assert past.likes.nnz == pytest.approx((7 + number) / 10 * log.likes.nnz, abs=3)
    assert found["windows"][-1]["end"] == log.times.max()


def test_a_window_by_hand():
    """In the last tenth, a new user and an old one each like one item."""
    rows = [(f"u{n % 9}", f"b{(n * n + n // 9) % 7 + 7 * (n // 9)}", n) for n in range(18)]
    data = Dataset.from_files(log_table([*rows, ("new", "b1", 18), ("u0", "fresh", 19)]))
    order = ["b0", "fresh", "b1"]  # u0 has had the first

    def fixed(train):
        scores = [-order.index(item) if item in order else -9 for item in train.item_ids]
        return lambda users: np.tile(scores, (len(users), 1))

    result = cdlkeras.backtest(data, fixed, windows=1, k=3)
    users = result.per_user().to_pandas().query("system == 'cdlkeras'").set_index("user_id")
    assert dict(users["ndcg@3"]) == pytest.approx({"u0": 1, "new": 1 / np.log2(4)})
    assert dict(users.group) == {"u0": "light users", "new": "new users"}
    groups = result.to_dict()["tasks"]["new likes"]["models"]["cdlkeras"]["groups"]
    assert (groups["new items"]["lists"], groups["new items"]["ours"]) == (1, 1)
    assert result.verdict == "level"


def test_on_noise_it_is_hardly_ever_ahead():
    verdicts = [cdlkeras.backtest(noise(seed), at_random, windows=2).verdict for seed in range(30)]
    assert verdicts.count("ahead") <= 2


def test_an_item_that_is_dated_after_a_window_is_not_listed_in_it(log):
    unliked = log.likes.copy()
    unliked.resize((unliked.shape[0], 201))
    data = replace(
        log,
        item_ids=log.item_ids.extended(["later"]),
        likes=unliked,
        dismissed=unliked * 0,
        content=log.content.take(np.arange(201) % 200),
        item_times=np.append(np.zeros(200), np.quantile(log.times, 0.85)),
    )
    assert [bool(window.task("new likes", 9).allowed[-1]) for window in windows_of(data, 3)] == [
        False,
        True,
        True,
    ]


def test_without_times_the_splits_are_random_or_by_order(data):
    assert "3 random split" in cdlkeras.backtest(data, at_random).findings.method()
    users, items = data.likes.nonzero()
    ordered = Dataset.from_files({"user": users, "item": items}, ordered=True)
    for window in windows_of(ordered, 2):
        task = window.task("new likes", 999)
        last_given = window.past.order[window.past.likes.indptr[task.users + 1] - 1]
        assert (window.later.order[window.later.likes.indptr[task.users]] > last_given).all()


def test_a_log_with_repeats_is_also_judged_by_next_orders():
    rng = np.random.default_rng(0)
    rows = [
        (f"u{user}", item, 1_700_000_000 + 600_000 * week + user * 999)
        for user in range(60)
        for week in range(10)
        for item in (f"own{user}", f"any{rng.integers(300)}")
    ]
    result = cdlkeras.backtest(Dataset.from_files(log_table(rows)), at_random)
    task = result.to_dict()["tasks"]["next order"]
    assert task["systems"]["own purchases"]["hit_rate@20"] == 1
    assert result.compare("cdlkeras", task="next order").verdict == "behind"


def test_what_cannot_be_judged_is_refused(log, trained):
    one_each = Dataset.from_matrices(np.eye(5))
    for arguments, message in [
        ((log, trained), "has been trained"),
        ((log, cdlkeras.CDL), "such as CDL"),
        ((log, {"EASE": at_random}), "another name"),
        ((log, lambda train: lambda users: np.ones(3)), r"must score \["),
        ((log, lambda train: None), "must return a model"),
        ((log.likes, at_random), "takes a cdlkeras.Dataset"),
    ]:
        with pytest.raises(CDLError, match=message):
            cdlkeras.backtest(*arguments)
    with pytest.raises(CDLError, match="No like could be held out"), pytest.warns(UserWarning):
        cdlkeras.backtest(one_each, at_random)


def test_each_window_trains_a_copy_with_the_given_weights_and_optimizer(data):
    bag = keras.Input((len(data.vocabulary),), name="bag")
    model = small_model(encoder=keras.Model(bag, keras.layers.Dense(16)(bag)), seed=3)
    model.compile(keras.optimizers.SGD(0.25))
    copy = untrained_copy(model)
    assert (copy.seed, float(copy.optimizer.learning_rate)) == (3, 0.25)
    assert copy.encoder is not model.encoder
    np.testing.assert_array_equal(copy.encoder.get_weights()[0], model.encoder.get_weights()[0])
    found = cdlkeras.backtest(data, {"own": model}, windows=1, epochs=3)
    assert found.compare("own", "popularity").verdict == "ahead"
    assert model.fitted_state.fitted() is None


def test_the_command_gives_the_verdict_as_text_json_and_a_report(data, run, tmp_path):
    write_csv(data, tmp_path)
    command = [
        "backtest",
        "--interactions",
        tmp_path / "likes.csv",
        "--items",
        tmp_path / "items.csv",
    ]
    command += ["--windows", 1, "--factors", 16, "--epochs", 2]
    found = json.loads(run(*command, "--json", "--out", tmp_path / "report.html"))
    low, estimate, high = found["ratio"]
    assert low < estimate < high
    assert found["summary"] in (tmp_path / "report.html").read_text()
    assert run(*command).strip().endswith(found["summary"])
    assert "must end in .html" in run(*command, "--out", tmp_path / "likes.csv", status=1)
    assert len(pd.read_csv(tmp_path / "likes.csv")) == data.likes.nnz


def test_in_a_browser_the_report_asks_for_nothing_and_text_stays_text(result, page, tmp_path):
    result.save(tmp_path / "report.html")
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.set_viewport_size({"width": 380, "height": 700})
    page.goto((tmp_path / "report.html").as_uri())
    assert (requests, complaints) == ([page.url], [])
    assert page.title() == "Backtest"
    assert page.get_by_role("cell", name=TITLE).count() == 10
    assert page.get_by_role("img").count() == 8
    assert page.locator("script, img, b").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_a_function_may_not_hand_over_a_model_that_knows_the_window(log):
    vectors = (np.ones((count, 2)) for count in log.likes.shape)
    knowing = cdlkeras.Recommender.from_factors(log, *vectors)
    with pytest.raises(CDLError, match="knows more likes than it was given"):
        cdlkeras.backtest(log, lambda past: knowing, windows=1)


def test_orders_of_one_date_are_not_cut_by_time():
    rows = {"user_id": [f"u{n % 30}" for n in range(600)], "item_id": np.arange(600) % 47}
    rows |= {"order_id": [f"o{n % 150}" for n in range(600)], "date": ["2025-01-01"] * 600}
    assert kind_of_windows(Dataset.from_files(rows, time_column="date")) == "random"


def test_in_a_replay_the_peers_keep_to_the_controls(log):
    past, later = log.split(0.05, by="time")
    model = cdlkeras.Recommender.from_factors(past, *(np.ones((n, 2)) for n in past.likes.shape))
    found = model.evaluate(later, k=5, replay=True, only=past.item_ids[:5])
    # With five items in five places, every system finds the same likes.
    assert found["trending/recall@5"] == found["sequential rules/recall@5"] == found["recall@5"]
    assert model.evaluate(later, k=5, replay=True)["trending/recall@5"] > found["recall@5"]
