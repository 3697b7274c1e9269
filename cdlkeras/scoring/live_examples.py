"""The examples that the live terms' weights are learned from: lists, their likes and negatives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.history.pairs import History
from cdlkeras.evaluation.metrics import hits_in
from cdlkeras.evaluation.ranking import NOTHING, best, leave_out
from cdlkeras.scoring.live import LiveScore, raised, rows_of_likes
from cdlkeras.scoring.live_term import BiasTerm, TableTerm
from cdlkeras.scoring.smooth_ndcg import SmoothNDCG
from cdlkeras.scoring.term import Weights
from cdlkeras.scoring.terms import LIVE_WEIGHTS
from cdlkeras.scoring.visits import Visits

# The negatives of each list: from its own top, from each term's top, and at random.
_HARD_NEGATIVES = 64
_HARD_NEGATIVES_A_TERM = 40
_RANDOM_NEGATIVES = 48
_PEAK_OF_A_TERM = 6  # what its best item gains, when its hard negatives are looked for
_SCORE_OF_BARRED = -30
_VALUES_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class Lists:
    """Lists to learn from. Their base score is the whole score but for the live terms.

    Attributes:
        history: The likes that each goes by.
        queries: Its vector, whose product with `items` is the base score.
        items: The items' vectors.
        as_queries: Turns a vector term's vectors into ones that meet `items`, but not their bias.
        held_out: The likes that it should find.
        barred: From some lists, to the items that they may not hold, `[those, items]`.
        owners: Its user.
        prepare: Brings a `LiveScore` to the moment of a list. None if they share one moment.
    """

    history: History
    queries: np.ndarray
    items: np.ndarray
    as_queries: Callable[[np.ndarray], np.ndarray]
    held_out: sp.csr_array
    barred: Callable[[np.ndarray], np.ndarray]
    owners: np.ndarray
    prepare: Callable[[LiveScore, int], None] | None = None


class ListFeatures(NamedTuple):
    """Some lists, with every item's base score and features.

    Attributes:
        numbers: Which of the `Lists` they are.
        active: Whether each one's user has liked something since the fit.
        base_scores: `[lists, items]`, with -inf for an item that a list may not hold.
        values: `[features, lists, items]`. The next batch writes over it.
    """

    numbers: np.ndarray
    active: np.ndarray
    base_scores: np.ndarray
    values: np.ndarray


class Examples(NamedTuple):
    """Each list's negatives and then its likes.

    Attributes:
        loss: Knows how many items each negative stands for.
        base_scores: `[lists, columns]`.
        features: Each of that shape, under the name of its weight.
        owners: Each list's user.
    """

    loss: SmoothNDCG
    base_scores: np.ndarray
    features: dict[str, np.ndarray]
    owners: np.ndarray


def features_of(
    lists: Lists, live: LiveScore, names: list[str], chosen: np.ndarray
) -> Iterator[ListFeatures]:
    """Compute the features of these `names` for the `chosen` lists, a batch at a time."""
    items = len(lists.items)
    batch_size = max(_VALUES_AT_ONCE // (items * max(len(names), 1)), 8)
    room = np.empty((len(names), batch_size, items), np.float32)
    for numbers in np.array_split(chosen, -(-len(chosen) // batch_size)):
        history = lists.history.take(numbers)
        visits = Visits(history)
        values = room[:, : len(numbers)]
        values.fill(0)
        _fill_features(dict(zip(names, values, strict=True)), lists, live, numbers, visits)

        base_scores = lists.queries[numbers] @ lists.items.T
        base_scores[lists.barred(numbers)] = -np.inf
        leave_out(base_scores, history.pairs, None)
        yield ListFeatures(numbers, visits.active, base_scores, values)


def _fill_features(
    features: dict[str, np.ndarray],
    lists: Lists,
    live: LiveScore,
    numbers: np.ndarray,
    visits: Visits,
) -> None:
    """Write a batch's features, each `[lists, items]`, which start as zeros."""
    for term in live.vector_terms:
        for name, vectors in zip(term.weights, term.vectors(visits), strict=True):
            if name in features:
                np.matmul(lists.as_queries(vectors), lists.items.T, out=features[name])

    fades = {fade for table in live.table_terms for fade, _ in table.shapes}
    like_weights = {fade: visits.faded(fade) for fade in fades}
    if lists.prepare is None:
        for table in live.table_terms:
            _add_table(features, table, visits, np.arange(len(visits.items)), like_weights)
        return
    # In a stream, the trend and the tables change from one list to the next.
    for row, number in enumerate(numbers):
        lists.prepare(live, number)
        for bias in live.bias_terms:
            _put_bias(features, bias, row)
        likes = np.arange(visits.bounds[row], visits.bounds[row + 1])
        for table in live.table_terms:
            _add_table(features, table, visits, likes, like_weights)


def _put_bias(features: dict[str, np.ndarray], term: BiasTerm, row: int) -> None:
    items, values_by_feature = term.values()
    for name, values in zip(term.weights, values_by_feature, strict=True):
        if name in features:
            features[name][row, items] = values


def _add_table(
    features: dict[str, np.ndarray],
    table: TableTerm,
    visits: Visits,
    likes: np.ndarray,
    like_weights: dict[float, np.ndarray],
) -> None:
    """Add some likes' rows of a table, faded and raised as each of its features asks."""
    all_shapes = zip(table.weights, table.shapes, strict=True)
    shapes = {name: shape for name, shape in all_shapes if name in features}
    slowest_fade = max(fade for fade, _ in shapes.values())
    counted = likes[like_weights[slowest_fade][likes] > 0]
    sources, items, cosines = rows_of_likes(table, visits, counted, None)

    raised_cosines = {power: raised(cosines, power) for _, power in shapes.values()}
    entry_weights = {fade: like_weights[fade][sources] for fade, _ in shapes.values()}
    item_count = visits.history.pairs.shape[1]
    flat_places = visits.owners[sources].astype(np.int64) * item_count + items
    for name, (fade, power) in shapes.items():
        added = entry_weights[fade] * raised_cosines[power]
        np.add.at(features[name].reshape(-1), flat_places, added)


def examples_from(
    lists: Lists, live: LiveScore, names: list[str], known: Weights, suffix: str, seed: int
) -> Examples:
    """Choose each list's negatives, and keep their scores and features beside its likes'.

    Args:
        lists: What to learn from.
        live: The terms, without weights.
        names: Their features that are to be used.
        known: Weights that have been learned already, and so join the base score.
        suffix: `ACTIVE` to learn the second weights, of the features that have one; or else "".
        seed: Decides the random negatives.
    """
    rng = np.random.default_rng([seed, 4])
    list_count = lists.held_out.shape[0]
    liked = SmoothNDCG(lists.held_out, np.zeros((list_count, 0))).likes  # [lists, likes]
    weight_names = [name + suffix if name + suffix in LIVE_WEIGHTS else name for name in names]

    counts_by_batch = []
    scores_by_batch = []
    kept_values = np.empty((len(names), list_count, 0), np.float32)  # [features, lists, columns]
    for numbers, active, base_scores, values in features_of(
        lists, live, names, np.arange(list_count)
    ):
        for name, weight_name, feature in zip(names, weight_names, values, strict=True):
            if known.get(name):
                base_scores += known[name] * feature
            if weight_name != name:
                feature[~active] = 0  # a second weight counts only for active users
        scores_of_likes = np.take_along_axis(base_scores, liked[numbers], axis=1)
        leave_out(base_scores, lists.held_out[numbers], None)

        hard = _hard_negatives(base_scores, values, names, live)
        negatives, counts = with_random_negatives(hard, base_scores.shape[1], rng)
        scores_of_negatives = np.take_along_axis(base_scores, negatives, axis=1)
        counts_by_batch.append(counts * np.isfinite(scores_of_negatives))
        scores = np.hstack([scores_of_negatives, scores_of_likes])
        scores_by_batch.append(np.nan_to_num(scores, neginf=_SCORE_OF_BARRED))
        columns = np.hstack([negatives, liked[numbers]])
        if not kept_values.size:  # every batch has as many columns as the first
            kept_values = np.empty((len(names), list_count, columns.shape[1]), np.float32)
        kept_values[:, numbers] = np.take_along_axis(values, columns[None], axis=2)

    loss = SmoothNDCG(lists.held_out, np.concatenate(counts_by_batch))
    features = dict(zip(weight_names, kept_values, strict=True))
    return Examples(loss, np.concatenate(scores_by_batch), features, lists.owners)


def _hard_negatives(
    base_scores: np.ndarray, values: np.ndarray, names: list[str], live: LiveScore
) -> np.ndarray:
    """Find the items at the top of each list: as it is, and with each term added strongly.

    Returns:
        `[lists, n]`, ascending in each row, with repeats and `NOTHING` among them.
    """
    tops = [best(base_scores, _HARD_NEGATIVES)[0]]
    scales = _PEAK_OF_A_TERM / np.maximum(values.max(axis=2), np.float32(1e-12))
    for term in live.terms:
        places = [place for place, name in enumerate(names) if name in term.weights]
        features = slice(places[0], places[-1] + 1)  # a term's features stand together
        with_term = np.einsum("fl,fli->li", scales[features] / len(places), values[features])
        with_term += base_scores
        tops.append(best(with_term, _HARD_NEGATIVES_A_TERM)[0])
    return np.sort(np.hstack(tops), axis=1)


def with_random_negatives(
    hard: np.ndarray, items: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Add random negatives. Returns all, and how many items of the catalogue each stands for."""
    is_first = (hard != NOTHING) & (np.diff(hard, axis=1, prepend=NOTHING) > 0)
    rows, _ = np.nonzero(is_first)
    taken = sp.csr_array((np.ones(len(rows), bool), (rows, hard[is_first])), (len(hard), items))
    drawn = rng.integers(items, size=(len(hard), _RANDOM_NEGATIVES))
    drawn_counts = ~hits_in(drawn, taken) * items / _RANDOM_NEGATIVES
    return np.hstack([np.maximum(hard, 0), drawn]), np.hstack([is_first, drawn_counts])
