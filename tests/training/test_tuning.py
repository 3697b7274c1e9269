import keras
import numpy as np
import pytest
import scipy.sparse as sp

from cdlkeras import CDL, CDLError, Dataset, layers, tune
from cdlkeras.evaluation import validation
from cdlkeras.jobs import cross_validation
from cdlkeras.training.network.starting import usual_epochs
from cdlkeras.training.tuning import coordinate_search, rules


def climb(score, start, free, noise=0.0, firm=0):
    users = noise * np.random.default_rng(0).normal(size=(20, 400))
    trials = iter(users - users.mean(axis=1, keepdims=True))
    return coordinate_search.search(
        lambda choice: score(choice) + next(trials), rules.Choice(*start), free, 1, firm
    )


def test_climbing_finds_the_peak_and_leaves_given_values_alone():
    def score(choice):
        return 9 - abs(np.log10(choice.lambda_v / 30)) - abs(np.log10(choice.lambda_u))

    assert climb(score, (0.02, 10, 3), ["lambda_v", "lambda_u"]) == pytest.approx((0.02, 1, 30))


def test_b_does_not_stand_in_for_lambda_u():
    """A ridge of the kind that real data has. Moving b first would end at 0.142."""
    measured = {(10, 3): 0.121, (3, 3): 0.130, (3, 10): 0.142, (10, 10): 0.137, (10, 32): 0.147}

    def score(choice):
        return measured.get((round(1000 * choice.b), round(choice.lambda_u)), 0)

    free = rules.free_names(CDL(lambda_v=1).settings)
    assert round(climb(score, (0.01, 10**0.5, 1), free).lambda_u) == 32


def test_a_gain_that_luck_could_explain_is_no_reason_to_move():
    def climbed(noise):
        return climb(
            lambda choice: 0.01 * np.log(choice.lambda_u), (0.01, 1, 1), ["lambda_u"], noise
        )

    assert climbed(noise=1).lambda_u == 1 < climbed(noise=0.01).lambda_u


def test_a_firm_lambda_u_is_worth_a_small_loss_only():
    def climbed(start, slope):
        def score(choice):
            return 1 - slope * abs(np.log(choice.lambda_u / start))

        return climb(score, (0.01, start, 1), ["lambda_u"], firm=9).lambda_u

    assert [climbed(3, 0.01), climbed(3, 0.1), climbed(10, 0.01)] == pytest.approx(
        [9.487, 3, 10], 1e-3
    )


@pytest.mark.parametrize(
    ("name", "direction", "risky"),
    [("b", 1, True), ("b", -1, True), ("lambda_v", -1, False), ("lambda_v", 1, False)],
)
def test_a_risky_step_has_to_gain_more(name, direction, risky):
    def moves(power):
        start = rules.Choice(0.02, 1, 1)
        return climb(lambda x: getattr(x, name) ** (direction * power), start, [name]) != start

    assert (moves(0.02), moves(0.005)) == (True, not risky)


def test_no_step_down_is_tried_that_could_not_pay():
    def tried(slope):
        values = []

        def score(choice):
            values.append(round(choice.lambda_u))
            return 1 - slope * abs(np.log(choice.lambda_u / 10))

        climb(score, (0.01, 10, 1), ["lambda_u"], firm=9)
        return values

    assert (tried(0.02), tried(0.2)) == ([10, 32], [10, 32, 3])


def test_a_start_near_the_peak_costs_one_round_and_a_far_one_is_revisited():
    def climbed(start):
        tried = []

        def score(choice):
            tried.append(choice)
            u, v = np.log10([choice.lambda_u, choice.lambda_v])
            return 9 - (u - v / 2) ** 2 - 4 * (v - 1) ** 2

        return climb(score, (0.01, *start), ["lambda_u", "lambda_v"])[1:], len(tried)

    assert climbed((10**0.5, 10)) == (pytest.approx((10**0.5, 10)), 5)
    assert climbed((1, 1))[0] == pytest.approx((10**0.5, 10))


@pytest.mark.parametrize("seed", range(20))
def test_on_any_surface_the_climb_ends_within_its_limits_and_repeats_no_trial(seed):
    rng = np.random.default_rng(seed)
    scores = {}

    def trial(choice):
        assert choice not in scores
        scores[choice] = np.full(30, rng.uniform(1, 1.2))
        return scores[choice]

    start = rules.Choice(0.01, 1, 1)
    best = coordinate_search.search(
        trial, start, ["lambda_u", "lambda_v", "b"], 1, firm=9 * (seed % 2)
    )
    assert 0.002 < best.b < 0.5
    assert best.lambda_v > 0.3
    assert scores[best][0] >= scores[start][0] * (0.95**2 if seed % 2 else 1)
    assert len(scores) <= 12


def test_fewer_epochs_follow_only_a_trial_fit_with_much_to_learn_from():
    def epochs(users, each, **settings):
        columns = np.arange(users * each) % 500
        likes = sp.csr_array((np.ones(len(columns)), columns, each * np.arange(users + 1)))
        return usual_epochs(CDL(**settings), Dataset.from_matrices(likes, bag=sp.eye(500)))

    assert epochs(3000, 10) == 4
    assert epochs(300, 10) == epochs(30_000, 1) == 6
    assert epochs(3000, 10, calibrate=False) == epochs(3000, 10, encoder="cnn") == 6
    assert epochs(3000, 10, preset="paper", calibrate=True) == 15
    assert epochs(3000, 10, encoder=keras.layers.Dense(200), reads="bag") == 8


def test_long_histories_and_wide_models_start_firmer_at_the_same_density():
    def start(lengths, factors=200):
        columns = np.arange(sum(lengths)) % 30_000
        likes = sp.csr_array((np.ones(len(columns)), columns, np.cumsum([0, *lengths])))
        return rules.starting_choice(likes, factors, a=1, given={}, will_tune=True)

    assert start([10] * 10_000)[:2] == pytest.approx((0.01 / rules.STEP, rules.STEP))
    assert start([1] * 9000 + [91] * 1000)[:2] == pytest.approx((0.01, 10))
    assert start([1] * 9000 + [91] * 1000, factors=384)[:2] == (0.02, 15)


def test_b_stays_below_a():
    assert 0.1 < climb(lambda choice: choice.b, (0.01, 1, 1), ["b"]).b < 1


def test_the_validation_split_is_disjoint_and_leaves_each_user_a_like(data):
    part = validation.validation_split(data, False, seed=0)
    assert part.train.likes.nnz + part.held_out.nnz == data.likes.nnz
    assert (part.held_out.nnz > 100, (part.given.pairs * part.held_out).nnz) == (True, 0)
    assert np.diff(part.train.likes.indptr).min() >= 1


@pytest.mark.parametrize(("each", "users"), [(5, 4000), (25, 2000), (100, 1200)])
def test_users_with_many_likes_need_be_fewer(each, users):
    columns = np.arange(4000 * each) % 500
    likes = sp.csr_array((np.ones(len(columns)), columns, each * np.arange(4001)))
    part = validation._split_of_likes(Dataset.from_matrices(likes, bag=sp.eye(500)), False, seed=0)
    assert part.held_out.shape[0] == pytest.approx(users, abs=1)


def test_a_large_set_is_tuned_on_a_sample_of_its_users(data, monkeypatch):
    monkeypatch.setattr(validation, "_MAX_PAIRS", 800)
    monkeypatch.setattr(validation, "_MAX_SCORES", 0)
    monkeypatch.setattr(validation, "_ENOUGH_USERS", 40)
    part = validation.validation_split(data, False, seed=0)
    assert 600 < part.train.likes.nnz < 1400 < part.past.likes.nnz


def test_training_ends_beside_popularity_and_warns_if_it_loses(capsys):
    likes = np.random.default_rng(0).random((300, 200)) < 3 / np.arange(4, 204)
    model = CDL(32, lambda_u=0.01, lambda_v=0.01, calibrate=False)
    with pytest.warns(UserWarning, match="popularity did better"):
        model.fit(Dataset.from_matrices(likes, sp.eye(200)), epochs=2)
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines[-5:]] == [
        "Epoch",
        "Epoch",
        "Held",
        "cdlkeras",
        "popularity",
    ]
    assert "_loss" not in "".join(lines)


def test_useless_text_is_trusted_less_than_telling_text(data, capsys):
    def lambda_v_for(texts):
        model = CDL(16, lambda_u=3, calibrate=False)
        model.fit(Dataset.from_matrices(data.likes, texts=texts), epochs=1, verbose=2)
        assert model.data.likes.nnz == data.likes.nnz
        assert (model.hyperparameters()["lambda_u"], int(model.optimizer.iterations)) == (3, 13)
        return model.hyperparameters()["lambda_v"]

    titles = list(data.content.titles)
    assert lambda_v_for(list(np.random.default_rng(0).permutation(titles))) < lambda_v_for(titles)
    assert "Chose lambda_v=" in capsys.readouterr().out


@pytest.mark.parametrize(("size", "chance"), [(220, 0.06), (220, 0.15), (500, 0.03)])
def test_tuning_does_not_get_stuck_with_collapsed_factors(size, chance):
    groups = np.arange(size)[:, None] % 4 == np.arange(size) % 4
    likes = groups & (np.random.default_rng(0).random((size, size)) < chance)
    model = CDL(8)
    model.fit(Dataset.from_matrices(likes, texts=["book"] * size), epochs=2, verbose=0)
    assert np.linalg.svd(model.user_factors.numpy(), compute_uv=False)[3] > 0.5


def test_single_likes_follow_the_rule(capsys):
    model = CDL(4)
    model.fit(Dataset.from_matrices(sp.eye(600), sp.eye(600)), epochs=1, verbose=2)
    assert "By rule, lambda_u=10, lambda_v=10, b=0.01" in capsys.readouterr().out


def test_folds_hold_out_each_spare_like_once(data):
    folds = cross_validation._folds(data, 3, seed=0)
    assert len(folds) == 3
    held_out = sum(test.likes for _, test in folds)
    assert (held_out.max(), held_out.nnz) == (1, data.likes.nnz - 300)
    assert all((train.likes + test.likes != data.likes).nnz == 0 for train, test in folds)


def test_the_search_prefers_the_better_setting_and_copies_layers(data):
    encoder = layers.SDAEEncoder()
    fixed = {"factors": 16, "encoder": encoder, "lambda_v": 1, "b": 0.01, "calibrate": False}
    trials = tune(data, {"lambda_u": [3, 1e-4]}, folds=2, epochs=2, verbose=False, **fixed)
    assert [trial.settings for trial in trials] == [{"lambda_u": 3}, {"lambda_u": 1e-4}]
    assert trials[0].recall < 0.9, "a list as long as the catalogue would tell nothing"
    assert not encoder.built
    with pytest.raises(CDLError, match="lambda_u must be"):
        tune(data, {"lambda_u": [1, -1]})
