"""A trained network with its users and items, which can grow without retraining."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
import scipy.sparse as sp
import tensorflow as tf

from cdlkeras import fold_in
from cdlkeras.data.content import Content
from cdlkeras.data.dataset import Dataset, merged
from cdlkeras.data.ids import Id, Ids, id_list
from cdlkeras.data.items import content_from, in_terms_of, no_words
from cdlkeras.errors import CDLError, examples
from cdlkeras.feed import Feed
from cdlkeras.layers.posterior import Posterior
from cdlkeras.network import Network


class Taste(NamedTuple):
    """A user solved from some likes."""

    parts: np.ndarray  # [likes, K], summing to the user's vector
    deviations: np.ndarray  # [draws, K]; no draws without a posterior

    @property
    def vector(self) -> np.ndarray:
        return self.parts.sum(axis=0)


class Catalogue(Network):
    """The part of `CDL` that knows ids and content."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.posterior = Posterior(self.settings.factors, name="posterior")
        self._data: Dataset | None = None

    @property
    def data(self) -> Dataset:
        """Every user, item and like that the model knows."""
        if self._data is None:
            raise CDLError("The model has not been trained. Call fit first.")
        return self._data

    @property
    def user_factors(self) -> keras.Variable:
        """U, `[users, factors]`, in the order of `data.user_ids`."""
        return self.latent.users

    @property
    def item_factors(self) -> keras.Variable:
        """V, `[items, factors]`, in the order of `data.item_ids`."""
        return self.latent.items

    def item_offsets(self) -> np.ndarray:
        """What likes have added to each item's encoder output (ε), `[items, factors]`."""
        return self.item_factors.numpy() - self._codes(self.data.content)

    def item_uncertainty(self) -> np.ndarray:
        """Each item's posterior spread: how far its draws lie from their mean, over its length."""
        if not self.posterior.draws():
            raise CDLError("The model has no posterior. Fit it with PosteriorSampling first.")
        variances = self.posterior.items.numpy().var(axis=0, ddof=1, dtype=np.float32)
        return np.sqrt(variances.sum(axis=1)) / np.linalg.norm(self.item_factors.numpy(), axis=1)

    def hyperparameters(self) -> dict[str, float]:
        """The objective's settings as they are in use, the self-tuned ones included."""
        values = {**self.latent.strengths()._asdict(), "lambda_n": self._lambda_n()}
        values |= {"lambda_w": self.settings.lambda_w, "popularity": self.latent.popularity}
        return {name: float(f"{float(value):.6g}") for name, value in values.items()}

    def encode(self, texts: str | Sequence[str] | None = None, **content: Any) -> np.ndarray:
        """The vectors that new items would get, `[items, factors]`; `[factors]` for one text.

        In place of `texts`, or beside them, give `bag`, `tags` or `vectors` as for
        `Dataset.from_matrices`.
        """
        codes = self._codes(in_terms_of(self.data.content, self._new_content(texts, **content)))
        return codes[0] if isinstance(texts, str) else codes

    def add_items(
        self,
        items: Id | Iterable[Id] | Dataset,
        texts: str | Sequence[str] | None = None,
        **content: Any,
    ) -> None:
        """Add items with no retraining. Each gets its encoder output, and an offset of zero.

        Args:
            items: The new ids; or a `Dataset` of new items, whose likes are not used.
            texts: Their raw text.
            **content: `bag`, `tags` or `vectors`, as for `Dataset.from_matrices`.
        """
        if isinstance(items, Dataset):
            ids, new = items.item_ids, items.content
        else:
            ids, new = Ids(id_list(items), "item"), self._new_content(texts, **content)
        if len(ids) != len(new):
            raise CDLError(f"There are {len(ids):,} item ids, but content for {len(new):,} items.")
        if known := [item for item in ids if item in self.data.item_ids]:
            raise CDLError(f"Already known: item {examples(known)}. To change an item, fit again.")
        codes = self._codes(in_terms_of(self.data.content, new))
        none = sp.csr_array((0, len(ids)), dtype=np.float32)
        rows = len(self.data.item_ids) + np.arange(len(ids))
        self._keep(merged(self.data, Dataset(Ids([], "user"), ids, none, new, none)))
        _set_rows(self.item_factors, rows, codes)
        if draws := self.posterior.draws():
            spread = tf.sqrt(self.posterior.temperature / self.latent.strengths().lambda_v)
            normal = tf.random.stateless_normal([draws, *codes.shape], [self.seed, len(ids)])
            _set_rows(self.posterior.items, rows, spread * normal)

    def update_user(self, user: Id, liked: Id | Iterable[Id]) -> None:
        """Add likes to a known or new user, and solve their vector exactly, at once."""
        data, users = self.data, Ids(id_list([user]), "user")
        items = Ids(dict.fromkeys(id_list(liked)), "item")
        columns = data.item_ids.rows(items, "Add new items with add_items first.")
        weights = np.ones((1, len(items)), np.float32)
        if user in data.user_ids:
            weights = data.likes[data.user_ids.rows(user)][:, columns].toarray()
            weights[weights == 0] = 1
        likes = sp.csr_array(weights)
        update = Dataset(users, items, likes, no_words(len(items)), sp.csr_array(likes.shape))
        self._keep(merged(data, update))
        rows = self.data.user_ids.rows(user)
        own = self.data.likes[rows]
        taste = self._taste(own.indices, own.data)
        _set_rows(self.user_factors, rows, taste.vector[None])
        if self.posterior.draws():
            _set_rows(self.posterior.users, rows, taste.deviations[:, None])

    def _keep(self, data: Dataset) -> None:
        with self.distribute_strategy.scope():
            self.latent.resize(*data.likes.shape)
            self.posterior.resize(self.posterior.draws(), *data.likes.shape)
        self._data = data

    def _new_content(self, texts: str | Sequence[str] | None, **content: Any) -> Content:
        if texts is None and not content:
            raise CDLError("Give the items' texts, or their bag, tags or vectors.")
        return content_from(texts=[texts] if isinstance(texts, str) else texts, **content)

    def _codes(self, content: Content) -> np.ndarray:
        return self._codes_of(Feed(content, [self.reads])).numpy()

    def _taste(self, rows: np.ndarray, weights: Any = 1.0) -> Taste:
        solved = rows < self.latent.solved_items()
        return self._taste_for(tf.gather(self.item_factors.value, rows), weights, solved)

    def _taste_for(self, vectors: Any, weights: Any = 1.0, solved: Any = False) -> Taste:
        a, b, *_ = self.latent.strengths()
        liked = tf.convert_to_tensor(vectors)[None]
        confidence = b + (a - b) * weights * tf.ones(liked.shape[:2])
        counted = b * tf.cast(solved, tf.float32)
        lower = fold_in.user_equation(self.latent.precision.value, liked, confidence, counted)
        posterior = self.posterior
        spread = fold_in.deviations(lower[0], posterior.draws(), posterior.temperature, self.seed)
        return Taste(fold_in.contributions(lower, liked, confidence)[0].numpy(), spread.numpy())


def _set_rows(variable: keras.Variable, rows: np.ndarray, values: Any) -> None:
    array = variable.numpy()
    array[..., rows, :] = values
    variable.assign(array)
