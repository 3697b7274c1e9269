"""Some users, or visitors, as ranking needs them."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.blocks import cached_blocks
from cdlkeras.data.facts import Facts, Repeats, items_of, users_of
from cdlkeras.data.history.occasions import Occasions
from cdlkeras.data.history.pairs import History
from cdlkeras.data.splits import keep_pairs, pair_rows
from cdlkeras.data.times import UNDATED
from cdlkeras.recommending.cart import cart_scores
from cdlkeras.recommending.request import Request
from cdlkeras.recommending.state import State
from cdlkeras.scoring import buying_again, carts, orders, recent_taste
from cdlkeras.scoring.additions import BOOST, Additions, Lift
from cdlkeras.scoring.live import Entries
from cdlkeras.scoring.taste import spreads
from cdlkeras.scoring.visits import Visits


class Tastes:
    """What some users like. It is good only while the lock under which it was made is held.

    Attributes:
        users: U, `[users, K]`.
        draws: The posterior's deviations from it, `[users, draws, K]`.
        history: What they liked and disliked.
    """

    def __init__(
        self,
        state: State,
        users: np.ndarray,
        draws: np.ndarray,
        history: History,
        rows: np.ndarray | None = None,
    ) -> None:
        self._state = state
        self._rows = rows  # of known users
        self.users = users
        self.draws = draws
        self.history = history

    @classmethod
    def known(cls, state: State, rows: np.ndarray) -> "Tastes":
        """Look up known users."""
        users, draws = state.user_vectors(rows)
        return cls(state, users, draws, state.history_of(rows), rows)

    @classmethod
    def from_likes(cls, state: State, liked: np.ndarray) -> "Tastes":
        """Solve for someone who has just liked these items, one after the other."""
        history = one_history(state, liked)
        users, draws = state.solve(history)
        return cls(state, users, draws, history)

    @cached_property
    def visits(self) -> Visits:
        """The likes in the order of time."""
        return Visits(self.history)

    @cached_property
    def faded(self) -> sp.csr_array | None:
        """The likes' weights in the recent taste, if the model has one."""
        state = self._state
        if not (state.calibration and state.has_recent_taste):
            return None
        gap = state.calibration.weights[recent_taste.VISIT_GAP]
        return recent_taste.faded(self.history, state.clock, gap)

    @cached_property
    def recent(self) -> np.ndarray | None:
        """The recent taste, `[users, K]`, if the model has one."""
        if self.faded is None:
            return None
        return self.faded @ self._state.items.array @ self._state.fold_in.rough_inverse

    @cached_property
    def additions(self) -> Additions | None:
        """What the live terms add to the product of the vectors, if anything."""
        live = self._state.live
        calibration = self._state.calibration
        if not (live and calibration):
            return None
        if not live.table_terms and live.bias is None:
            return None
        return Additions(live, self.visits, calibration.spread)

    @cached_property
    def occasions(self) -> Occasions:
        """The likes with their repeats."""
        if self._rows is None:
            return Occasions.of(self.history.entries(), Facts(), Repeats())
        return self._state.users.occasions_of(self._rows, len(self._state.item_ids))

    @cached_property
    def bought(self) -> buying_again.Bought:
        """How often and how lately each liked item was bought."""
        state = self._state
        assert state.calibration is not None
        occasions = self.occasions
        keys = occasions.keys[occasions.is_first()]
        if not len(keys):
            return buying_again.Bought(keys, np.zeros(0), np.zeros((len(buying_again.WEIGHTS), 0)))
        tastes = np.empty(len(keys), np.float32)
        for block in cached_blocks(len(keys), self.users.shape[1]):
            tastes[block] = self._products(users_of(keys[block]), items_of(keys[block]))
        return buying_again.features_of(
            occasions,
            tastes / state.calibration.spread,
            state.again_rates,
            state.popularity.array,
            state.clock,
            orders.full_strength(state.origin),
        )

    @cached_property
    def again(self) -> Entries | None:
        """What each liked item scores for being bought again, if the model counts that."""
        calibration = self._state.calibration
        if not (calibration and len(self._state.again_rates)):
            return None
        weights = np.array([calibration.weights[name] for name in buying_again.WEIGHTS], np.float32)
        keys, _, features = self.bought
        return Entries(users_of(keys), items_of(keys), calibration.spread * (weights @ features))

    def in_like_orders(self, cart: np.ndarray) -> Entries | None:
        """Compute what each liked item scores for the user's own orders that are like a cart."""
        calibration = self._state.calibration
        if not (calibration and self.again and len(cart)):
            return None
        is_in_cart = np.isin(items_of(self.occasions.keys), cart)
        cart_sizes = np.full(len(self.users), len(cart))
        likeness = carts.in_like_orders(self.occasions, is_in_cart, cart_sizes)
        gain = np.float32(calibration.spread * calibration.weights[carts.OWN_ORDERS])
        return self.again._replace(values=gain * likeness)

    def of_liked_items(self, request: Request | None) -> dict[str, Entries]:
        """Compute what liked items gain, by term, if the question lets them be listed again."""
        if request is not None and not request.controls["include_seen"]:
            return {}
        by_term = {buying_again.NAME: self.again}
        if request is not None:
            by_term[carts.NAME] = self.in_like_orders(request.cart(self._state))
        return {name: entries for name, entries in by_term.items() if entries}

    def lifts(self, request: Request) -> dict[str, Lift]:
        """Compute what a question's cart and boosts add, by the name of each."""
        state = self._state
        cart = request.cart(state)
        boosts = request.boosts(state)
        if not (len(cart) or boosts):
            return {}
        score_spreads = spreads(self.vectors(), state.score_covariance)[:, 0]
        # A user without likes has no spread, and anything puts their items in order.
        score_spreads = np.where(score_spreads > 1e-9, score_spreads, np.float32(1))
        lifts = {BOOST: Lift(*boosts, score_spreads)} if boosts else {}
        if len(cart):
            unit = state.calibration.spread if state.calibration else score_spreads
            units = np.broadcast_to(np.float32(unit), len(self.users))
            lifts[carts.NAME] = Lift(*cart_scores(state, cart), units)
        return lifts

    def additions_for(self, request: Request | None = None) -> Additions | None:
        """Return all that is added for a question; or without one, to the score of any pair."""
        own = self.of_liked_items(request)
        lifts = {} if request is None else self.lifts(request)
        if not (own or lifts):
            return self.additions
        return replace(self.additions or Additions(None, self.visits, 1), own=own, lifts=lifts)

    @cached_property
    def _latest(self) -> np.ndarray | float:
        live = self._state.live
        return live.vectors(self.visits) if live and live.vector_terms else 0.0

    def vectors(self, draw: int | None = None) -> np.ndarray:
        """Return the user vectors that rank, `[users, K]`, perhaps in one posterior draw."""
        return self._vectors if draw is None else self._calibrated(self.users + self.draws[:, draw])

    @cached_property
    def _vectors(self) -> np.ndarray:
        return self._calibrated(self.users)

    def _calibrated(self, users: np.ndarray) -> np.ndarray:
        calibration = self._state.calibration
        return calibration.users(users, self.recent, self._latest) if calibration else users

    def scores(
        self, users: np.ndarray, items: np.ndarray, request: Request | None = None
    ) -> np.ndarray:
        """Score pairs of a place among these users and an item's row, perhaps for a question."""
        additions = self.additions_for(request)
        scores = self._products(users, items)
        return scores + additions.at(users, items) if additions else scores

    def _products(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        return np.einsum("pk,pk->p", self.vectors()[users], self._state.ranked.array[items])

    def again_matrix(self) -> sp.csr_array | None:
        """Return `again` as `[users, items]`, if the model counts it."""
        if not self.again:
            return None
        users, items, values = self.again
        return sp.csr_array((values, (users, items)), self.history.pairs.shape)

    def neighbours(self) -> tuple[sp.csr_array, sp.csr_array] | None:
        """Return two sparse matrices whose product is what the tables add to the scores."""
        live = self._state.live
        calibration = self._state.calibration
        product = live.as_product(self.visits) if live else None
        if not (product and calibration):
            return None
        user_side, item_side = product
        return user_side, item_side * np.float32(calibration.spread)

    def left_out(self, include_seen: bool) -> sp.csr_array:
        """Return the pairs that no list may hold. Dislikes, stored as zeros, always are."""
        pairs = self.history.pairs
        return keep_pairs(pairs, pairs.data == 0) if include_seen else pairs

    def have_likes(self) -> np.ndarray:
        """Tell which of the users have a like."""
        pairs = self.history.pairs
        return np.bincount(pair_rows(pairs), pairs.data > 0, pairs.shape[0]) > 0


def one_history(state: State, liked: Any) -> History:
    """Make a history of these likes, in order. An item that comes again keeps its first place."""
    items, places = np.unique(np.array(liked, np.int32), return_index=True)
    weights = np.ones(len(items), np.float32)
    pairs = sp.csr_array((weights, items, [0, len(items)]), shape=(1, len(state.item_ids)))
    return History(pairs, UNDATED + places, np.ones(len(items), bool))
