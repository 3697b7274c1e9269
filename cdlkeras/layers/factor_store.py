"""How the `Factors` layer keeps U and V: as weights that grow with the data."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import keras
import numpy as np
from keras import ops

from cdlkeras.als import bridge, compiled
from cdlkeras.als.equations import Array
from cdlkeras.als.sweeps import Side, Strengths
from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.data.dataset import Dataset
from cdlkeras.layers.collapse import CollapseWatch
from cdlkeras.layers.loss_layer import LossLayer
from cdlkeras.layers.solved_weight import SolvedWeight
from cdlkeras.recommending.encoding import backend_was_inherited
from cdlkeras.storage import layout
from cdlkeras.vectors.factorization import Factorization

_WEIGHTS = ("chosen", "codes", "items", "users")
_NOTES = ("user_codes", "log_counts", "epochs_done", "solved_items", "network")


class Solution(NamedTuple):
    """U and V after a sweep, and the encoders' outputs that they were solved around."""

    users: Side
    items: Side
    codes: Array
    user_codes: np.ndarray | None = None


class AttachedSolver(Protocol):
    """What the layer asks of the solver that `ALSUpdate` attaches to it during a fit."""

    data: Dataset

    def preview(self) -> Solution | None: ...


class Fingerprint:
    """Tells whether some weights have changed since it was taken, whatever changed them."""

    def __init__(self, weights: Sequence[keras.Variable] = ()) -> None:
        self._weights = list(weights)
        self._taken = self.digest()

    def digest(self) -> int:
        """Hash one value of each row, which a gradient step changes and a question can afford."""
        digest = 0
        for weight in self._weights:
            values = weight.value
            if len(values.shape) > 1:
                values = values[..., :1]
            digest = zlib.crc32(backend.to_array(values).tobytes(), digest)
        return digest

    def has_changed(self) -> bool:
        # A forked process cannot run the backend, and so cannot have trained either.
        return not backend_was_inherited() and self.digest() != self._taken


class FactorStore(LossLayer):
    """The weights of `Factors`, and what it remembers of the sweeps that made them.

    Its methods are internal: the solver and the saving hooks call them.

    Attributes:
        chosen: b, λ_u and λ_v as they are in use. Zeros until they are chosen.
        log_counts: ln(1 + likes) of each item.
        epochs_done: How many epochs the model has been trained for, over all fits.
        solved_items: How many items the last sweep covered. The others were added since.
        network: The fingerprint of the network's weights at that sweep.
        collapse: Is shown the codes whenever they are computed.
        solver: The solver of the fit that is under way, if one is.
        graph_version: Grows whenever a graph that was traced before would be out of date.
    """

    def __init__(self, factors: int, a: float, popularity: float, **kwargs: Any) -> None:
        super().__init__("encoder_loss", **kwargs)
        self.factors = factors
        self.a = a
        self.popularity = popularity
        self._user_codes: SolvedWeight | None = None
        self.log_counts = np.zeros(0, np.float32)
        self.epochs_done = 0
        self.solved_items = 0
        self.network = Fingerprint()
        self.collapse = CollapseWatch()
        self.solver: AttachedSolver | None = None
        self.graph_version = 0
        self._read_by_graphs: tuple[str, ...] = ("items",)

        with keras.name_scope(self.name):
            self.chosen = SolvedWeight("chosen", (3,))
            self.codes = SolvedWeight("codes", (0, factors))
            self.items = SolvedWeight("items", (0, factors))
            self.users = SolvedWeight("users", (0, factors))
        self.items.when_filled = self._take_as_solved
        self.built = True
        # A model's summary shows a shape only for layers that have both this and `output_shape`.
        self._build_shapes_dict = {"input_shape": self.output_shape}
        # Each is what was derived from the weights, with the revision that it holds for.
        self._user_gram: tuple[int, np.ndarray | None] = (-1, None)
        self._precision: tuple[int, np.ndarray] = (-1, np.zeros(0))

    @property
    def output_shape(self) -> tuple[None, int]:
        return None, self.factors

    @property
    def user_codes(self) -> np.ndarray | None:
        if self._user_codes is None or not self._user_codes.shape[0]:
            return None
        return backend.to_array(self._user_codes)

    @user_codes.setter
    def user_codes(self, codes: np.ndarray | None) -> None:
        if codes is not None:
            self.make_room_for_user_codes()
        if self._user_codes is not None:
            self._put(
                _user_codes=np.zeros((0, self.factors), "float32") if codes is None else codes
            )

    @property
    def has_user_side(self) -> bool:
        """Whether the model has an encoder of users."""
        return self._user_codes is not None

    def make_room_for_user_codes(self) -> None:
        """Add their weight, which only a model with an encoder of users has."""
        if self._user_codes is None:
            with backend.outside_graphs(), keras.name_scope(self.name):
                self._user_codes = SolvedWeight("user_codes", (0, self.factors))

    # Writing

    def _put(self, **arrays: Array) -> None:
        """Assign to weights by name, which take the arrays' shapes."""
        for name in arrays.keys() & self._read_by_graphs:
            if tuple(arrays[name].shape) != tuple(getattr(self, name).shape):
                self.graph_version += 1
        with backend.outside_graphs():  # a step may be the first to ask for a live change
            for name, array in arrays.items():
                getattr(self, name).replace(bridge.tensor_of(array))

    def _take_as_solved(self) -> None:
        """Treat a V that came from `set_weights` as one that came from a sweep."""
        self.solved_items = self.items.shape[0]
        self.log_counts = np.zeros(self.solved_items, np.float32)
        self.graph_version += 1

    def choose(self, b: float, lambda_u: float, lambda_v: float) -> None:
        """Set the three strengths that a sweep uses."""
        self._put(chosen=np.array([b, lambda_u, lambda_v], np.float32))

    def count_likes(self, like_counts: np.ndarray) -> None:
        """Note each item's number of likes, from which its lift follows."""
        self.log_counts = np.log1p(like_counts).astype(np.float32)
        if self.popularity:
            self.graph_version += 1  # a graph holds the counts as a constant

    def resize(self, users: int, items: int) -> None:
        """Keep the rows that fit, and fill up with zeros."""
        for name, count in {"users": users, "items": items, "codes": items}.items():
            weight = getattr(self, name)
            if tuple(weight.shape) != (count, self.factors):
                resized = compiled.zeros((count, self.factors))
                kept = backend.to_array(weight)[:count].reshape(-1, self.factors)
                resized[: len(kept)] = kept
                self._put(**{name: resized})

    def store(self, solution: Solution) -> None:
        """Keep the result of a sweep."""
        users, items, codes, self.user_codes = solution
        self._put(users=users.factors, items=items.factors, codes=codes)
        self.solved_items = int(items.factors.shape[0])
        self._user_gram = self.revision(), users.known_gram
        self._precision = self.revision(), self._precision_of(items)

    def release_views(self) -> None:
        """Have whatever reads U and V without a copy let go of them, before they are replaced."""

    def store_codes(self, codes: Array) -> None:
        """Keep the encoder's output for every item."""
        self._put(codes=codes)

    def restore(self, factorization: Factorization) -> None:
        """Take everything from what a file or a `Recommender` holds."""
        self._put(users=factorization.users, items=factorization.items, codes=factorization.codes)
        self.choose(factorization.b, factorization.lambda_u, factorization.lambda_v)
        self.user_codes = factorization.user_codes
        self.log_counts = factorization.log_counts
        self.popularity = factorization.lift
        self.epochs_done = factorization.epochs
        self.solved_items = factorization.solved_items
        self._precision = self.revision(), factorization.precision

    def as_it_is(self) -> Callable[[], None]:
        """Return what puts the layer back as it is now. A sweep writes over none of its arrays."""
        arrays = {name: backend.to_array(getattr(self, name)) for name in _WEIGHTS}
        notes = {name: getattr(self, name) for name in _NOTES}
        precision = self._precision[1] if self._precision[0] == self.revision() else None

        def put_back() -> None:
            self._put(**arrays)
            for name, value in notes.items():
                setattr(self, name, value)
            self.collapse = CollapseWatch()
            self.graph_version += 1
            if precision is not None:
                self._precision = self.revision(), precision

        return put_back

    # Reading

    def revision(self) -> int:
        """Return a number that grows with every assignment to a weight."""
        return sum(weight.revision for weight in self.weights)

    def strengths(self) -> Strengths:
        """Return a, and as tensors b, λ_u and λ_v."""
        return Strengths(self.a, *ops.unstack(self.chosen.value, 3))

    def lift(self, rows: Tensor | None = None) -> Tensor:
        """Compute what popularity adds to items' priors, `[rows, K]`: only to the last factor."""
        log_counts = self.log_counts if rows is None else ops.take(self.log_counts, rows)
        last_factor = self.popularity * ops.expand_dims(log_counts, 1)
        return ops.pad(last_factor, [[0, 0], [self.factors - 1, 0]])

    def code_tensor(self) -> Array:
        """Return the kept codes as the solver takes them, `[items, K]`."""
        return bridge.array_of(self.codes)

    def priors(self, codes: Array) -> Array:
        """Compute the prior means of V from all items' codes."""
        return codes + bridge.array_of(self.lift()) if self.popularity else codes

    def user_side(self) -> Side:
        """Return U, with its Gram matrix if no weight has changed since that was computed."""
        revision, gram = self._user_gram
        return bridge.side_of(self.users, gram if revision == self.revision() else None)

    def _precision_of(self, items: Side) -> np.ndarray:
        return np.asarray(self.strengths().for_users(items).precision(), np.float32)

    def factorization(self) -> Factorization:
        """Return U and V as arrays. Within a fit, they belong to the network as it is now."""
        preview = self.solver.preview() if self.solver else None
        if preview is None:
            vectors = [backend.to_array(weight) for weight in (self.users, self.items, self.codes)]
            precision = self._stored_precision()
        else:
            arrays = (preview.users.factors, preview.items.factors, preview.codes)
            vectors = [bridge.engine().on_host(array) for array in arrays]
            precision = self._precision_of(preview.items)
        users, items, codes = vectors
        b, lambda_u, lambda_v = backend.to_array(self.chosen).tolist()
        return Factorization(
            users=users,
            items=items,
            codes=codes,
            precision=precision,
            log_counts=self.log_counts,
            lift=float(np.float32(self.popularity)),
            b=b,
            lambda_u=lambda_u,
            lambda_v=lambda_v,
            epochs=self.epochs_done,
            solved_items=self.solved_items,
            user_codes=self.user_codes if preview is None else preview.user_codes,
        )

    def _stored_precision(self) -> np.ndarray:
        revision, precision = self._precision
        if revision != self.revision():
            precision = self._precision_of(
                bridge.side_of(bridge.array_of(self.items)[: self.solved_items])
            )
            self._precision = self.revision(), precision
        return precision

    # Keras's hooks. The arrays are saved by name, so that a later format can add some.

    def save_own_variables(self, store: Any) -> None:
        if self.solved_items:
            write_arrays(store, layout.factor_arrays(self.factorization()))

    def load_own_variables(self, store: Any) -> None:
        arrays = read_arrays(store)
        if arrays:
            self.restore_arrays(arrays)

    def restore_arrays(self, arrays: layout.Arrays) -> None:
        """Take everything from a file's arrays."""
        saved_factors = arrays["items"].shape[1]
        if saved_factors != self.factors:
            raise ValueError(f"The file has {saved_factors} factors, not {self.factors}.")
        self.restore(layout.factors_from(arrays))


def read_arrays(store: Any) -> layout.Arrays:
    """Read all that Keras saved for one layer."""
    return {name: np.asarray(store[name]) for name in store.keys()}  # noqa: SIM118


def write_arrays(store: Any, arrays: layout.Arrays) -> None:
    for name, array in arrays.items():
        store[name] = array
