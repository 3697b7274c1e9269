from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import cdlkeras
from cdlkeras import CDLError
from cdlkeras.callbacks import ALSUpdate, PosteriorSampling
from tests.support import ids_of, small_model


@pytest.fixture(scope="module")
def sampled(split, plain_path):
    model = cdlkeras.load(plain_path)
    given = [ALSUpdate(), PosteriorSampling(12, burn_in=2, thin=2, keep=8)]
    return model, model.fit(split[0], verbose=0, callbacks=given).history


def test_the_posterior_mean_ranks_as_well_as_map_and_is_diagnosed(sampled, plain, split):
    model, history = sampled
    recalls = [fit.evaluate(split[1], 20)["recall@20"] for fit in (model, plain)]
    assert recalls[0] > 0.95 * recalls[1]
    assert history["samples"][:6] == [0, 0, 0, 1, 1, 2]
    assert (history["samples"][-1], len(model.fitted_state.required().draws.users)) == (12, 8)
    assert 0.9 < history["rhat"][-1] < 1.5
    assert history["ess"][-1] > 3
    assert not np.array_equal(
        model.encoder.words.kernel.numpy(), plain.encoder.words.kernel.numpy()
    )
    assert int(model.optimizer.iterations) == int(plain.optimizer.iterations)


def test_the_std_is_the_spread_of_the_draws_scores(sampled):
    model = sampled[0]
    item = model.recommend("u2", 1)[0]
    row = model.data.item_ids.rows(item.item_id)[0]
    users = model.user_factors.numpy()[2] + model.fitted_state.learned().draws.users[:, 2]
    items = model.item_factors.numpy()[row] + model.fitted_state.learned().draws.items[:, row]
    assert item.std == pytest.approx(np.sum(users * items, axis=1).std(ddof=1), rel=1e-3)
    assert model.recommend_from_likes("b1", 1)[0].std > 0


def test_items_with_few_likes_are_less_certain(sampled):
    spread = sampled[0].item_uncertainty()
    likes = sampled[0].data.like_counts()
    assert spread[likes <= 1].mean() > 1.1 * spread[likes > 20].mean()


def test_rows_without_likes_have_their_priors_spread_but_no_noise_in_their_mean(data):
    likes = data.split(0.2, by="item")[0].likes.toarray()
    likes[0] = 0
    model = small_model(b=0.3, lambda_v=0.025)
    frozen = PosteriorSampling(10, 1, step_size=1e-12)
    model.fit(replace(data, likes=sp.csr_array(likes)), verbose=0, callbacks=[frozen])
    cold = likes.sum(axis=0) == 0
    assert np.abs(model.item_offsets()[cold]).max() < 1e-4
    assert model.fitted_state.learned().draws.items[:, cold].std(dtype=float) == pytest.approx(
        0.2, rel=0.05
    )
    assert not model.user_factors.numpy()[0].any()
    assert model.fitted_state.learned().draws.users[:, 0].all()


def test_thompson_sampling_explores_repeatably(sampled):
    model = sampled[0]
    users = [f"u{n}" for n in range(30)]
    first, again, other = (model.recommend(users, thompson=True, seed=seed) for seed in (1, 1, 2))
    assert first == again != other
    greedy = model.recommend(users)
    shared = np.mean([len({*ids_of(a)} & {*ids_of(b)}) for a, b in zip(first, greedy, strict=True)])
    assert 5 < shared < 10


def test_the_posterior_survives_saving_and_growing_but_not_training(sampled, split, tmp_path):
    sampled[0].save(tmp_path / "sampled.keras")
    model = cdlkeras.load(tmp_path / "sampled.keras")
    assert model.recommend("u1") == sampled[0].recommend("u1")
    model.add_items("loaf", "rye")
    model.update_user("baker", "b1")
    assert model.recommend("baker", only=["loaf"])[0].std > 0
    assert model.item_uncertainty()[-1] == pytest.approx((16 * 1e-3) ** 0.5, rel=0.25)
    with pytest.warns(UserWarning, match="no word") as caught:
        model.add_items("blank", "")
        assert model.item_uncertainty()[-1] == np.inf
    assert len(caught) == 1
    model.fit(split[0], epochs=1, verbose=0)
    assert model.recommend("u1")[0].std is None


def test_finite_lambda_s_starts_from_a_map_fit_of_its_own(split):
    model = small_model(preset="paper")
    sampler = PosteriorSampling(4, burn_in=3, lambda_s=100)
    history = model.fit(split[0], verbose=0, callbacks=[sampler]).history
    assert 0.3 < history["acceptance"][-1] < 0.9
    assert model.evaluate(split[1], 50)["recall@50"] > 0.6


def test_impossible_sampling_is_refused_before_training(data):
    with pytest.raises(CDLError, match="preset='paper'"):
        small_model().fit(data, callbacks=[PosteriorSampling(lambda_s=10)])
    with pytest.raises(CDLError, match="need 7 epochs"):
        small_model().fit(data, epochs=3, callbacks=[PosteriorSampling()])
    with pytest.raises(CDLError, match="temperature must be"):
        PosteriorSampling(temperature=0)


def test_a_calibrated_model_is_sampled_too(model, trained, split):
    model.fit(split[0], verbose=0, callbacks=[PosteriorSampling(4, burn_in=1)])
    assert model.evaluate(split[1])["ndcg@50"] > 0.95 * trained.evaluate(split[1])["ndcg@50"]
    best = model.recommend("u1", 1)[0]
    drawn = [model.recommend("u1", only=best.item_id, thompson=True, seed=n)[0] for n in range(40)]
    assert np.std([*{item.score for item in drawn}], ddof=1) == pytest.approx(best.std, rel=1e-2)
