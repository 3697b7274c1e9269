"""Learns the live terms' weights on top of the rest of the score, and drops the terms of no use.

The rest stays as it is, so that the vectors alone rank as well as they would without these terms.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.history.pairs import History
from cdlkeras.evaluation.metrics import hits_in
from cdlkeras.evaluation.ranking import NOTHING, best, leave_out
from cdlkeras.scoring.live import LiveScore, raised, rows_of_likes
from cdlkeras.scoring.live_term import LiveTerm
from cdlkeras.scoring.smooth_ndcg import Backward, SmoothNDCG, minimized
from cdlkeras.scoring.term import Weight, Weights
from cdlkeras.scoring.terms import ACTIVE, LIVE_WEIGHTS
from cdlkeras.scoring.visits import Visits

_HARD, _HARD_EACH, _EASY = 64, 40, 48  # negatives a list: its top, each term's, and at random
_FIRMNESS = 3  # of the prior on a weight whose feature has a typical peak of 1, in lists
_CLEAR, _WORTH_KEEPING = 2, 1  # gains, in standard errors: of all terms, and of each
_VALUES_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class Lists:
    """Lists to learn from.

    Attributes:
        history: The likes that each goes by.
        queries: Its vector, whose product with `items` is the rest of the score.
        directions: The items' vectors, as far as a vector term meets them.
        held_out: The likes that it should find.
        barred: From some lists, to the items that they may not hold, `[those, items]`.
        owners: Its user.
        prepare: Brings a `LiveScore` to the moment of a list. None if they share one moment.
    """

    history: History
    queries: np.ndarray
    items: np.ndarray
    directions: np.ndarray
    held_out: sp.csr_array
    barred: Callable[[np.ndarray], np.ndarray]
    owners: np.ndarray
    prepare: Callable[[LiveScore, int], None] | None = None


def features_of(
    lists: Lists, live: LiveScore, names: list[str], chosen: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """In parts: some of the `chosen` lists, whether each is active, the rest of their scores, and
    the features of these `names`, `[features, lists, items]`.
    """
    items = len(lists.items)
    size = max(_VALUES_AT_ONCE // (items * max(len(names), 1)), 8)
    room = np.empty((len(names), size, items), np.float32)
    for part in np.array_split(chosen, -(-len(chosen) // size)):
        history, values = lists.history.take(part), room[:, : len(part)]
        values.fill(0)
        visits, of = Visits(history), dict(zip(names, values, strict=True))
        for term in live.vector_terms:
            for name, vectors in zip(term.weights, term.vectors(visits), strict=True):
                if name in of:
                    np.matmul(vectors, lists.directions.T, out=of[name])
        faded = {fade: visits.faded(fade) for x in live.table_terms for fade, _ in x.shapes}
        for who in np.arange(len(part))[:, None] if lists.prepare else [np.arange(len(part))]:
            if lists.prepare:
                lists.prepare(live, part[who[0]])
            for bias in live.bias_terms:
                columns, own = bias.values()
                for name, row in zip(bias.weights, own, strict=True):
                    if name in of:
                        of[name][who[0], columns] = row
            span = np.arange(visits.bounds[who[0]], visits.bounds[who[-1] + 1])
            for table in live.table_terms:
                used = {
                    name: x
                    for name, x in zip(table.weights, table.shapes, strict=True)
                    if name in of
                }
                own = span[faded[max(fade for fade, _ in used.values())][span] > 0]
                likes, columns, cosines = rows_of_likes(table, visits, own, None)
                places = visits.owners[likes].astype(np.int64) * items + columns
                powers = {power: raised(cosines, power) for _, power in used.values()}
                by_fade = {fade: faded[fade][likes] for fade, _ in used.values()}
                for name, (fade, power) in used.items():
                    np.add.at(of[name].reshape(-1), places, by_fade[fade] * powers[power])
        rest = lists.queries[part] @ lists.items.T
        rest[lists.barred(part)] = -np.inf
        yield part, visits.active, leave_out(rest, history.pairs, None), values


class Examples(NamedTuple):
    """Each list's negatives and then its likes: the rest of their scores, and their features."""

    loss: SmoothNDCG
    rest: np.ndarray
    features: dict[str, np.ndarray]
    owners: np.ndarray


def examples_from(
    lists: Lists, live: LiveScore, names: list[str], known: Weights, end: str, seed: int
) -> Examples:
    """The `known` weights join the rest. The weights to learn are the `names` with this `end`."""
    rng, (count, items) = np.random.default_rng([seed, 4]), lists.held_out.shape
    liked, found = SmoothNDCG(lists.held_out, np.zeros((count, 0))).likes, []
    of_users = {name: name + end in LIVE_WEIGHTS for name in names}
    for part, active, rest, values in features_of(lists, live, names, np.arange(count)):
        for name, own in zip(names, values, strict=True):
            if known.get(name):
                rest += known[name] * own
            if end and of_users[name]:
                own[~active] = 0
        of_likes = np.take_along_axis(rest, liked[part], axis=1)
        leave_out(rest, lists.held_out[part], None)
        tops = [best(rest, _HARD)[0]]
        scales = 6 / np.maximum(values.max(axis=2), np.float32(1e-12))
        for term in live.terms:
            own = slice(
                (places := [n for n, x in enumerate(names) if x in term.weights])[0], places[-1] + 1
            )
            mean = np.einsum("fl,fli->li", scales[own] / len(places), values[own])
            tops.append(best(np.add(mean, rest, out=mean), _HARD_EACH)[0])
        hard = np.sort(np.hstack(tops), axis=1)
        counts = (hard != NOTHING) & (np.diff(hard, axis=1, prepend=NOTHING) > 0)
        easy = rng.integers(items, size=(len(part), _EASY))
        taken = sp.csr_array((counts[counts], (np.nonzero(counts)[0], hard[counts])), rest.shape)
        columns = np.hstack([np.maximum(hard, 0), easy])
        scores = np.take_along_axis(rest, columns, axis=1)
        counts = np.hstack([counts, ~hits_in(easy, taken) * items / _EASY]) * np.isfinite(scores)
        columns = np.hstack([columns, liked[part]])
        scores = np.nan_to_num(np.hstack([scores, of_likes]), neginf=-30)
        found.append((counts, scores, np.take_along_axis(values, columns[None], axis=2)))
    counts, scores, values = (np.concatenate(own, axis=-2) for own in zip(*found, strict=True))
    features = {name + end * of_users[name]: own for name, own in zip(names, values, strict=True)}
    return Examples(SmoothNDCG(lists.held_out, counts), scores, features, lists.owners)


class _Fit(NamedTuple):
    weights: Weights  # of standardised features, and of the rest
    worth: np.ndarray  # each list's smooth NDCG


def learned(examples: Examples, terms: list[LiveTerm]) -> Weights:
    """The weights of the terms that bring a clear gain. The others keep their priors."""
    sizes = {
        name: 1.0 if LIVE_WEIGHTS[name].prior else float(np.abs(own).max(axis=1).mean())
        for name, own in examples.features.items()
    }
    priors = {name: LIVE_WEIGHTS[name] for name, size in sizes.items() if size}
    priors = {n: own._replace(firmness=max(own.firmness, _FIRMNESS)) for n, own in priors.items()}
    plain = [name for name, own in priors.items() if own.prior]
    names_of = {
        type(x): [n for n in priors if n.removesuffix(ACTIVE) in x.weights and n not in plain]
        for x in terms
    }

    def fit(groups: list[list[str]], start: Weights, steps: int) -> _Fit:
        names = [*plain, *(name for group in groups for name in group)]
        values = np.array([examples.rest, *(examples.features[n] / sizes[n] for n in names)])
        flat = values.reshape(len(values), -1)

        def forward(weights: np.ndarray) -> tuple[np.ndarray, Backward]:
            scores = (weights.astype(np.float32) @ flat).reshape(examples.rest.shape)
            return scores, lambda by_score: flat @ by_score.ravel()

        own = {"rest": Weight(1.0, _FIRMNESS, (0.1, 3))} | {name: priors[name] for name in names}
        found = minimized(
            examples.loss, forward, own, {n: start.get(n, x.prior) for n, x in own.items()}, steps
        )
        return _Fit(found, examples.loss.per_list(forward(np.array([*found.values()]))[0]))

    def gain(better: _Fit, worse: _Fit) -> float:
        """In standard errors. One user's lists are not independent."""
        gains = better.worth - worse.worth
        spread = np.linalg.norm(np.bincount(examples.owners, gains - gains.mean()))
        return float(gains.sum() / max(spread, 1e-9))

    none, groups = fit([], {}, 8), [own for x, own in names_of.items() if own and not x.refines]
    chosen = fit(groups, none.weights, 25)
    while len(groups) > 1 and gain(chosen, none) > _WORTH_KEEPING:
        others = [[x for x in groups if x is not group] for group in groups]
        fewer, without = max(
            ((x, fit(x, chosen.weights, 6)) for x in others), key=lambda x: x[1].worth.sum()
        )
        if gain(chosen, without) > _WORTH_KEEPING:
            break
        groups, chosen = fewer, fit(fewer, without.weights, 10)
    if gain(chosen, none) <= _CLEAR:
        groups, chosen = [], none
    for term, own in names_of.items():
        if own and term.refines and names_of[term.refines] in groups:
            finer = fit([*groups, own], chosen.weights, 15)
            if gain(finer, chosen) > _WORTH_KEEPING:
                groups, chosen = [*groups, own], finer
    weights = dict(chosen.weights)
    rest = weights.pop("rest")
    return {name: value / sizes[name] / rest for name, value in weights.items()}
