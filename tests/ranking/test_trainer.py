"""The one trainer, on generated lists whose likes were drawn with known weights."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import approx_fprime

from cdlkeras.evaluation.top_k import best
from cdlkeras.features.feature import Feature
from cdlkeras.ranking.training import trainer
from cdlkeras.ranking.training.examples import Columns, Examples

ITEMS = 300


def train(examples, groups, rescales=False, prior=0.0):
    """Each letter of `groups` is a feature's."""
    features = [Feature(group, group, prior=prior, precision=1.0) for group in groups]
    return trainer.train(examples, features, [1, 1], rescales)


def generated(weights, lists=3000, offsets_count_for=1.0, likes=1, seed=0):
    """Each like is drawn from the softmax of its list's scores. `weights` is by two contexts."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(len(weights), lists, ITEMS)).astype("f")
    offsets = rng.normal(size=(lists, ITEMS)).astype("f")
    contexts = np.column_stack([np.ones(lists), rng.random(lists) < 0.4])
    scores = offsets_count_for * offsets + np.einsum("fli,lf->li", features, contexts @ weights.T)
    liked, _ = best((scores + rng.gumbel(size=scores.shape)).astype("f"), likes)
    cells = (np.repeat(np.arange(lists), likes), liked.ravel())
    wanted = sp.csr_array((np.ones(liked.size), cells), scores.shape)

    columns = Columns.of(wanted, [scores.astype("f")], rng)
    at_columns = [np.take_along_axis(values, columns.items, 1) for values in (*features, offsets)]
    return Examples.of(columns, at_columns[:-1], at_columns[-1], contexts, np.arange(lists))


def test_it_recovers_weights_that_follow_a_context():
    """The loss is no likelihood, so only the weights' ratios are those of the softmax."""
    known = np.array([[1.0, 0.0], [-0.5, 1.0], [0.0, -0.8]])
    learned = train(generated(known), "abc", rescales=True)
    np.testing.assert_allclose(learned, known, atol=0.15)


def test_weights_are_in_the_unit_of_the_earlier_score():
    learned = train(generated(np.array([[1.0, 0]]), offsets_count_for=0.5), "a", True)
    assert learned[0, 0] == pytest.approx(2, rel=0.15)


def test_what_brings_nothing_is_nearly_always_dropped():
    known = np.array([[1.0, 0], [0, 0], [0, 0], [0, 0]])
    fits = [train(generated(known, 600, seed=seed), "abbb") for seed in range(8)]
    assert all(weights[0, 0] > 0.5 for weights in fits)
    assert sum(weights[1:].any() for weights in fits) <= 1
    assert sum(weights[0, 1] != 0 for weights in fits) <= 2


def test_one_users_many_lists_are_not_much_evidence():
    examples = generated(np.array([[0.0, 0]]), 40, seed=1)
    copies = Examples.joined([examples] * 50)
    as_other_users = copies._replace(users=np.arange(len(copies.users)))
    assert train(as_other_users, "a").any()
    assert not train(copies, "a").any()


def test_too_few_lists_or_a_constant_feature_teach_nothing():
    assert not train(generated(np.array([[3.0, 0]]), 10), "a").any()
    assert train(generated(np.array([[3.0, 0]]), 10), "a", prior=0.3).tolist() == [[0.3, 0]]
    examples = generated(np.array([[3.0, 0]]), 100)
    constant = examples._replace(negatives=0 * examples.negatives + 7, likes=0 * examples.likes + 7)
    assert not train(constant, "a").any()


def test_the_loss_equals_a_slow_one_and_has_its_gradient():
    examples = generated(np.array([[1.0, 0.5], [0.3, 0]]), 30, likes=3)
    problem = trainer._Problem(examples, [2.0, None], [1, 3])

    def slow_loss(weights):
        total = problem.precision @ weights**2 / 2
        for number, first in enumerate(np.cumsum(examples.like_counts) - 3):
            own = weights.reshape(2, 2) @ problem.contexts[number]
            negatives = examples.negative_offsets[number] + own @ examples.negatives[number]
            for like in range(first, first + 3):
                score = examples.like_offsets[like] + own @ examples.likes[like]
                rank = 1 + examples.counts[number] @ np.exp(negatives - score)
                total -= 10 / np.log(2 * rank) / sum(1 / np.log2([2, 3, 4]))
        return total

    weights = np.array([0.5, -0.2, 0.1, 0.3])
    point = trainer._Point(problem, weights)
    assert point.loss == pytest.approx(slow_loss(weights), rel=1e-4)
    np.testing.assert_allclose(point.gradient, approx_fprime(weights, slow_loss, 1e-6), atol=2e-3)


def test_the_negatives_stand_for_all_open_items_but_the_likes_whatever_the_guess():
    rng = np.random.default_rng(0)
    shape = (2000, 2000)
    wanted = sp.csr_array(rng.random(shape) < 0.002)
    guess, truth = 2 * rng.normal(size=(2, *shape)).astype("f")
    guess[:, :500] = -np.inf
    columns = Columns.of(wanted, [guess], rng, surely=np.full((2000, 1), 777))

    negatives = columns.items[:, : columns.counts.shape[1]]
    is_open = np.isfinite(guess) & ~wanted.toarray()
    assert np.take_along_axis(is_open, negatives, 1).all()
    assert (columns.counts[negatives == 777] == 1).sum() == is_open[:, 777].sum()
    for values in (np.ones(shape), np.exp(guess), np.abs(truth)):
        estimate = np.sum(columns.counts * np.take_along_axis(values, negatives, 1))
        assert estimate == pytest.approx(values[is_open].sum(), rel=0.05)
