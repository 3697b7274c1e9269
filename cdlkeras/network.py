"""The two overlaid networks, with U and V, and one step of their training."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from cdlkeras import feed
from cdlkeras.als import concat_map
from cdlkeras.corpus import Corpus
from cdlkeras.data.content import Content
from cdlkeras.distribute import Share, divided
from cdlkeras.errors import CDLError
from cdlkeras.graphs import Traced
from cdlkeras.layers.contract import build_and_check
from cdlkeras.layers.corruption import MaskingNoise, TokenDeletion
from cdlkeras.layers.factors import Factors
from cdlkeras.layers.scaling import VectorScaling
from cdlkeras.layers.weighting import WordWeighting
from cdlkeras.presets import Settings
from cdlkeras.stepping import BatchTrainer
from cdlkeras.sweeps import Sweeper

CORRUPTIONS = {"bag": MaskingNoise, "tokens": TokenDeletion, "vectors": MaskingNoise}
# Unless it is given, λ_n follows λ_v, so that self-tuning leaves their balance alone.
_LAMBDA_N_PER_LAMBDA_V = 0.02
_ITEMS_AT_ONCE = 1024


class Network(BatchTrainer):
    """Content -> corruption -> encoder -> (item vector, decoder -> reconstruction)."""

    def __init__(
        self,
        settings: Settings,
        encoder: keras.layers.Layer,
        decoder: keras.layers.Layer,
        reads: str,
        weighting: str,
        seed: int,
        **kwargs: Any,
    ) -> None:
        super().__init__(("encoder_loss", "reconstruction_loss", "weight_loss"), **kwargs)
        self.settings = settings
        self.reads = reads
        self.seed = seed
        # Layers' attribute and class names are paths in the saved file: renaming needs a migration.
        if "bag" in (reads, decoder.reconstructs):
            self.weighting = WordWeighting(weighting, name="weighting")
        if "vectors" in (reads, decoder.reconstructs):
            self.scaling = VectorScaling(name="scaling")
        self.corruption = CORRUPTIONS[reads](settings.noise, seed, name="corruption")
        self.encoder = encoder
        self.decoder = decoder
        self.latent = Factors(settings.factors, settings.a, name="factors")
        self._widths: tuple[tuple[str, int], ...] = ()
        self._unstarted: Callable[[], list[Any]] = list
        self._sweeper: Sweeper | None = None
        self._encode_all = Traced(self._encode_in_graph)

    def _forms(self) -> set[str]:
        """The forms of content that training needs."""
        return {self.reads, self.decoder.reconstructs}

    def build(self, input_shape: Any) -> None:
        if self.reads != self.decoder.reconstructs:
            raise CDLError("The model's size depends on the vocabulary. Call fit first.")
        self._build_layers({self.reads: input_shape[-1]})

    def _build_layers(self, widths: dict[str, int]) -> None:
        """Build for content with these numbers of columns, and check the encoder's output."""
        factors = self.settings.factors
        cleaners = {form: self._cleaner(form) for form in self._forms() if form != "tokens"}
        # Layers that come already built keep their weights.
        fresh = [x for x in (*cleaners.values(), self.encoder, self.decoder) if not x.built]
        with _seeded(self.seed):
            for form, cleaner in cleaners.items():
                cleaner.build((None, widths[form]))
            _hook(self.encoder, "prepare")(factors, widths.get("bag", 0))
            width = None if self.reads == "tokens" else widths[self.reads]
            self.corruption.build((None, width))
            build_and_check(self.encoder, self.reads, width, factors)
            if not self.decoder.built:
                _hook(self.decoder, "prepare")(widths[self.decoder.reconstructs])
                self.decoder.build((None, factors))
        for layer in (self.encoder, self.decoder):
            if not layer.trainable:
                # Freezes the layers that it has only now made. Keras skips an unchanged value.
                layer.trainable = True
                layer.trainable = False
        _hook(self.decoder, "tie")(_hook(self.encoder, "word_vectors"))
        self._unstarted = lambda: fresh
        self._widths = tuple(widths.items())
        self.built = True

    def _initialize(self, content: Content) -> None:
        """Start the new layers' weights from the catalogue."""
        corpus = Corpus(content, self.seed)
        for layer in self._unstarted():
            _hook(layer, "initialize")(corpus)
        self._unstarted = list

    def _cleaner(self, form: str) -> Any:
        return getattr(self, {"bag": "weighting", "vectors": "scaling"}[form])

    def _clean(self, form: str, content: Any) -> Any:
        """X_c, from content as it was read."""
        return content if form == "tokens" else self._cleaner(form)(content)

    def _code(self, content: Any, training: bool = False) -> tf.Tensor:
        """The encoder's output, f_e. Only in training is its input corrupted."""
        corrupted = self.corruption(self._clean(self.reads, content), training=training)
        return tf.cast(self.encoder(corrupted, training=training), tf.float32)

    def call(self, content: Any, training: bool = False) -> tuple[tf.Tensor, tf.Tensor]:
        code = self._code(content, training)
        return code, self.decoder(code, training=training)

    def _lambda_n(self) -> Any:
        given = self.settings.lambda_n
        return _LAMBDA_N_PER_LAMBDA_V * self.latent.strengths().lambda_v if given is None else given

    def _loss_terms(
        self, rows: tf.Tensor, training: bool = True, targets: tf.Variable | None = None
    ) -> dict[str, tf.Tensor]:
        """The objective's terms that involve the network, divided by the number of items.

        A batch's mean estimates that without bias, so the lambdas do not depend on its size.
        The encoder is trained toward V less its lift, or toward `targets`.
        """
        code = self._code(self._feed.take(self.reads, rows), training)
        if targets is None:
            offsets = tf.gather(self.latent.items.value, rows) - self.latent.lift(rows) - code
        else:
            offsets = tf.gather(targets, rows) - code
        distance = tf.reduce_mean(tf.reduce_sum(tf.square(offsets), axis=1))
        if self.settings.two_step:
            distance = tf.stop_gradient(distance)
        error, target = tf.zeros([]), self.decoder.reconstructs
        if self.settings.lambda_n != 0:
            clean = self._clean(target, self._feed.take(target, rows))
            error = tf.reduce_mean(self.decoder.error(code, clean, training=training))
        return {
            "encoder_loss": self.latent.strengths().lambda_v / 2 * distance,
            "reconstruction_loss": self._lambda_n() / 2 * error,
            "weight_loss": self._weight_loss(),
        }

    def _weight_loss(self) -> tf.Tensor:
        """Weight decay for each item, and any penalty that the layers add themselves."""
        penalties = [tf.cast(loss, tf.float32) for loss in self.losses]
        if decay := self.settings.lambda_w / self._feed.items:
            penalties += [decay * tf.nn.l2_loss(weight.value) for weight in self.trainable_weights]
        return tf.add_n([tf.zeros([]), *penalties])

    def _codes_of(self, items: feed.Feed, divide: bool = False) -> tf.Tensor:
        """f_e of clean content, `[items, factors]`. With `divide`, every process must call it."""
        return self._encode_all(items.tensors[self.reads], tf.constant(items.items), divide)

    def _priors(self) -> tf.Tensor:
        """The prior means of V. Every process must call it."""
        return self._codes_of(self._feed, divide=True) + self.latent.lift()

    def _encode_in_graph(self, tensors: Any, count: tf.Tensor, divide: bool) -> tf.Tensor:
        factors = self.settings.factors

        def encode(start: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            rows = tf.range(start, tf.minimum(start + _ITEMS_AT_ONCE, count))
            return rows, self._code(feed.take(tensors, self.reads, rows))

        def encode_share(share: Share) -> tuple[tf.Tensor, tf.Tensor]:
            starts = tf.range(0, count, _ITEMS_AT_ONCE)[share[0] :: share[1]]
            return concat_map(encode, starts, factors)

        rows, codes = divided(self.distribute_strategy if divide else None, encode_share)
        return tf.gather(codes, tf.math.invert_permutation(rows))

    def _solve_factors(
        self, sweeps: int = 1, *, afresh: bool = False, epochs: int = 0
    ) -> Callable[[], dict[str, float]]:
        """Update U and V from the network as it is. Returns a way to get their loss terms."""
        sweeper, strengths = self._sweeper, self.latent.strengths()
        assert sweeper is not None
        priors = self._priors()
        users = tf.convert_to_tensor(self.latent.users.value)
        if afresh:
            users = sweeper.first_users(priors, strengths, self.seed)
        for _ in range(sweeps):
            users, items = sweeper.sweep(users, priors, strengths)
        self.latent.store(users, items, epochs)
        return lambda: sweeper.losses(users, items, priors, strengths)

    def _place_newcomers(self) -> None:
        """Give new items their prior means, and solve U. With nothing new, nothing changes."""
        assert self._sweeper is not None
        solved = self.latent.solved_items()
        items = tf.concat([self.latent.items[:solved], self._priors()[solved:]], axis=0)
        self.latent.store(self._sweeper.users(items, self.latent.strengths()), items)

    def _reseed(self) -> None:
        """Make the noise depend on the seed and the epoch alone, so a resumed run is the same."""
        rng = np.random.default_rng([self.seed, self.latent.epochs_done()])
        for variable in self.variables:
            if variable.name == "seed_generator_state":
                variable.assign(rng.integers(1 << 30, size=2))


def _hook(layer: Any, name: str) -> Callable[..., Any]:
    """An optional method of an encoder or decoder."""
    return getattr(layer, name, lambda *_: None)


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Keras draws new layers' seeds from `random`. The caller's own state is put back."""
    state = random.getstate()
    random.seed(seed)
    try:
        yield
    finally:
        random.setstate(state)
