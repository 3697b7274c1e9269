"""The collaborative half of the model: U, V and their priors."""

from typing import Any, Literal, get_args

import keras
from keras import ops

from cdlkeras.als.equations import require_strengths
from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.errors import CDLError, require_choice, require_count
from cdlkeras.layers.factor_store import FactorStore
from cdlkeras.layers.registry import saveable

Side = Literal["item", "user"]


@saveable
class Factors(FactorStore):
    """Holds the user vectors U and the item vectors V, and pulls an encoder toward V.

    Called on items' rows and their codes, it returns each item's offset, v - code. It adds
    λ_v/2 |offset|², averaged over the batch, to the model's loss, and logs that as
    `encoder_loss`. Gradients never change U and V: `callbacks.ALSUpdate` gives them their size,
    and solves them after each epoch.

    With `side="user"`, it pulls a second encoder, of users' attributes, toward U in the same way.
    `encoder_loss` is then the sum of both terms.

    Args:
        factors: K, the length of user and item vectors.
        a: Confidence in a like.
        b: Confidence in every other pair.
        lambda_u: The precision of user vectors.
        lambda_v: The precision of item offsets. If this, `lambda_u` or `b` is left out, a rule
            chooses it from the shape of the likes.
        popularity: How much of ln(1 + likes) is added to the last factor of an item's prior.

    Attributes:
        users: U, `[users, factors]`, in the order of the data's `user_ids`.
        items: V, `[items, factors]`, in the order of the data's `item_ids`.
        codes: The encoder's output that V was last solved around, `[items, factors]`.
        user_codes: The same for U, as an array; or None, without an encoder of users.

    Example:
        >>> row, code = keras.Input((), dtype="int32"), keras.Input((64,))
        >>> Factors(64)(row, code).shape
        (None, 64)
    """

    def __init__(
        self,
        factors: int,
        *,
        a: float = 1.0,
        b: float | None = None,
        lambda_u: float | None = None,
        lambda_v: float | None = None,
        popularity: float | None = None,
        **kwargs: Any,
    ) -> None:
        require_count("factors", factors)
        require_strengths(a, b, lambda_u, lambda_v, popularity)
        super().__init__(factors, a, popularity or 0.0, **kwargs)
        self.given = {"b": b, "lambda_u": lambda_u, "lambda_v": lambda_v}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Keras does not run `call` while a functional model is put together.
        if kwargs.get("side") == "user":
            self.make_room_for_user_codes()
        return super().__call__(*args, **kwargs)

    def call(
        self, row: Tensor, code: Tensor, training: bool = False, side: Side = "item"
    ) -> Tensor:
        """Return the offsets, and add their penalty to the loss.

        Args:
            row: Each item's place in the data's `item_ids`, `[items]`.
            code: The encoder's output for those items, `[items, factors]`.
            training: Whether this is a training step.
            side: With `"user"`, the rows and the codes are users', and U and λ_u are used.

        Returns:
            v - code, `[items, factors]`. Before V exists, it is taken to be zero.

        Raises:
            CDLError: If the codes have another length, or training begins without `ALSUpdate`.
        """
        require_choice("side", side, get_args(Side))
        self.compute_output_shape(row.shape, code.shape)
        if side == "user":
            self._read_by_graphs = ("items", "users")
        code = ops.cast(code, "float32")
        if self.items.shape[0]:
            offset = self.targets(row, side) - code
        elif training:
            raise CDLError(
                "Factors has no item vectors to train toward. Give fit the callback "
                "cdlkeras.callbacks.ALSUpdate(data=..., encode=...)."
            )
        else:
            offset = -code
        self._add_term(self.offset_loss(offset, side), training, is_further=side == "user")
        return offset

    def targets(self, row: Tensor, side: Side = "item") -> Tensor:
        """Look up what the encoder is trained toward: V, less any lift for popularity.

        Args:
            row: Each item's place in the data's `item_ids`, `[items]`.
            side: With `"user"`, the rows are users', and this is U.

        Returns:
            `[items, factors]`.
        """
        row = ops.cast(ops.reshape(row, (-1,)), backend.index_type)
        if side == "user":
            return backend.rows_of(self.users, row)
        vectors = backend.rows_of(self.items, row)
        return vectors - self.lift(row) if self.popularity else vectors

    def has_offset(self, row: Tensor) -> Tensor:
        """Tell which items' likes have moved them from their codes, as the weights now stand.

        Args:
            row: Each item's place in the data's `item_ids`, `[items]`.

        Returns:
            `[items]`.
        """
        codes = backend.rows_of(self.codes, row)
        return ops.any(self.targets(row) != codes, axis=1)

    def offset_loss(self, offset: Tensor, side: Side = "item") -> Tensor:
        """Compute λ_v/2 |offset|², averaged over the items.

        Args:
            offset: `[items, factors]`.
            side: With `"user"`, λ_u takes the place of λ_v.

        Returns:
            A scalar.
        """
        squared_lengths = ops.sum(ops.square(offset), axis=1)
        strengths = self.strengths()
        strength = strengths.lambda_u if side == "user" else strengths.lambda_v
        return strength / 2 * ops.mean(squared_lengths)

    def compute_output_shape(self, row_shape: Any, code_shape: Any) -> Any:
        if len(code_shape) != 2 or code_shape[1] != self.factors:
            raise CDLError(
                f"Factors({self.factors}) takes rows, and then codes of the shape "
                f"[items, {self.factors}]; got {list(code_shape)}."
            )
        return tuple(code_shape)

    def get_config(self) -> dict[str, Any]:
        settings = {"factors": self.factors, "a": self.a, "popularity": self.popularity}
        return super().get_config() | settings | dict(self.given)


def factors_of(model: keras.Model, needed_by: str) -> Factors:
    """Find a model's one `Factors` layer, however deeply it is nested."""
    layers = [layer for layer in model._flatten_layers() if isinstance(layer, Factors)]
    if len(layers) != 1:
        raise CDLError(
            f"{needed_by} needs a model with one cdlkeras.layers.Factors layer, and "
            f"{model.name} has {len(layers)}."
        )
    return layers[0]
