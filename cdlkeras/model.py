"""Collaborative Deep Learning as a Keras model."""

import os
import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import keras
import tensorflow as tf

from cdlkeras.callbacks import PosteriorSampling, RankingEvaluation
from cdlkeras.callbacks.order import ordered_callbacks
from cdlkeras.data.dataset import Dataset, for_validation, with_text_model_at, with_weights
from cdlkeras.data.history.merging import merged, with_threshold
from cdlkeras.data.items import with_embeddings
from cdlkeras.data.origin import Origin
from cdlkeras.data.text.language_model import TextModel
from cdlkeras.errors import CDLError, require_count
from cdlkeras.layers.factors import Factors, Posterior
from cdlkeras.layers.registry import saveable
from cdlkeras.layers.scaling import VectorScaling
from cdlkeras.layers.weighting import WordWeighting
from cdlkeras.model_parts.keras_methods import KerasMethods
from cdlkeras.model_parts.saving import Saving
from cdlkeras.recommending.encoding import keras_cause
from cdlkeras.storage import archive
from cdlkeras.system import PathLike
from cdlkeras.training import memory
from cdlkeras.training.advice import warn_if_outgrown
from cdlkeras.training.feed import Batch, as_batch, forms_of
from cdlkeras.training.handover import Handover
from cdlkeras.training.keras_arguments import refuse_unusable
from cdlkeras.training.loop import Loop
from cdlkeras.training.network.architecture import CORRUPTIONS, choose_layers
from cdlkeras.training.network.building import Builder
from cdlkeras.training.network.encoding import Encoding
from cdlkeras.training.optimizer import FusedAdam
from cdlkeras.training.presets import preset_named
from cdlkeras.training.run import Run
from cdlkeras.training.stepping import TERM_NAMES, Terms, logged
from cdlkeras.training.tuning.rules import epochs_for, factors_for
from cdlkeras.training.workers import is_chief


@saveable
class CDL(KerasMethods, Saving):
    """Collaborative Deep Learning (Wang, Wang and Yeung, KDD 2015).

    A score is built on u·v. An item's vector v is its encoder output plus an offset that its
    likes earn. Called on content, the model gives both networks' outputs:
    `(item vector, reconstruction)`.

    Every setting left as None takes the preset's value: see docs/model.md.

    Args:
        factors: K, the length of user and item vectors. By default, more for dense data.
        encoder: `"sdae"`, `"cnn"`, `"rnn"`, `"dense"`, `"joined"`, or any Keras layer:
            see docs/encoders.md.
        preset: `"default"`, or `"paper"` for the paper's model to the letter.
        reads: `"bag"`, `"tokens"` or `"vectors"`, for an encoder with no `reads` attribute.
        decoder: Replaces the decoder that suits the encoder and preset.
        depth: The number of layers in the SDAE's encoder.
        noise: The share of the input that is masked or deleted in training.
        a: Confidence in a like.
        b: Confidence in every other pair. The default preset chooses it during `fit`.
        lambda_u: The precision of user vectors. `fit` chooses it.
        lambda_v: The precision of item offsets. `fit` chooses it.
        lambda_n: The weight of the reconstruction. 0 trains no decoder.
        lambda_w: Weight decay, on weights and biases.
        popularity: How much of ln(1 + likes) an item's last factor starts with; by default none.
        two_step: Train the autoencoder on content alone, the paper's λ_n -> ∞.
        pretrain_epochs: Epochs of layer-wise pre-training for each of the paper's layers.
        seed: Decides the starting weights, the batches and the noise.
        calibrate: Learn how much taste, popularity, time and newness count in a score, as the
            default preset does. Otherwise a score is u·v.
        weighting: Of word counts: `"tfidf"`, `"tfidf_max"` or `"max"`: see docs/model.md.
        text_model: A sentence model's name on the Hugging Face hub, or its folder. The encoder then
            reads its vectors beside the words. It needs the extra "onnx", or "text".
        query_prefix: What the text model needs before a query, such as `"query: "`.
        passage_prefix: And before an item's text.

    Example:
        >>> model = CDL(factors=16)
        >>> history = model.fit(data, epochs=2, verbose=0)
        >>> len(model.recommend(data.user_ids[0], k=3))
        3
    """

    def __init__(
        self,
        factors: int | None = None,
        encoder: str | keras.layers.Layer = "sdae",
        *,
        preset: str = "default",
        reads: str | None = None,
        decoder: keras.layers.Layer | None = None,
        depth: int | None = None,
        noise: float | None = None,
        a: float | None = None,
        b: float | None = None,
        lambda_u: float | None = None,
        lambda_v: float | None = None,
        lambda_n: float | None = None,
        lambda_w: float | None = None,
        popularity: float | None = None,
        two_step: bool = False,
        pretrain_epochs: int | None = None,
        seed: int = 0,
        calibrate: bool | None = None,
        weighting: str | None = None,
        text_model: PathLike | None = None,
        query_prefix: str | None = None,
        passage_prefix: str | None = None,
        **kwargs: Any,
    ) -> None:
        require_count("seed", seed, minimum=0)
        chosen = preset_named(preset)
        settings = chosen.with_overrides(
            factors=getattr(encoder, "factors", None) if factors is None else factors,
            depth=depth,
            noise=noise,
            a=a,
            b=b,
            lambda_u=lambda_u,
            lambda_v=lambda_v,
            lambda_n=lambda_n,
            lambda_w=lambda_w,
            popularity=popularity,
            two_step=two_step,
            pretrain_epochs=pretrain_epochs,
            calibrate=calibrate,
        )
        encoder = "joined" if text_model and encoder == "sdae" else encoder
        encoder, decoder, reads = choose_layers(chosen, settings, encoder, decoder, reads, depth)
        if text_model and "vectors" not in reads:
            raise CDLError(
                "A text model needs an encoder that reads vectors. Leave out the encoder."
            )
        if (query_prefix or passage_prefix) and not text_model:
            raise CDLError("A query or passage prefix goes with a text model.")
        self_sized = factors is None and chosen.grows and getattr(encoder, "factors", 0) is None
        super().__init__(**{"name": "cdl"} | kwargs | {"autocast": False})
        self.preset, self.settings, self.reads, self.seed = preset, settings, reads, int(seed)

        # Layers' attribute and class names are paths in the saved file: renaming needs a migration.
        forms = (*forms_of(reads), decoder.reconstructs)
        if "bag" in forms:
            self.weighting = WordWeighting(weighting or chosen.weighting, name="weighting")
        if "vectors" in forms:
            self.scaling = VectorScaling(name="scaling")
        self.corruption = CORRUPTIONS[reads](settings.noise, self.seed, name="corruption")
        self.encoder = encoder
        self.decoder = decoder
        self.latent = Factors(settings.factors, settings.a, name="factors")
        self.posterior = Posterior(settings.factors, name="posterior")

        self._means = [keras.metrics.Mean(name=name) for name in TERM_NAMES]
        # XLA cannot compile sparse ops, and jit_compile="auto" would choose it on a GPU.
        self.supports_jit = False
        self.builder, self.encoding, self.handover = Builder(self), Encoding(self), Handover(self)
        self.run: Run | None = None
        self._self_sized, self.text_model = self_sized, text_model and os.fspath(text_model)
        self.query_prefix, self.passage_prefix = query_prefix, passage_prefix

    # The network: content -> clean -> corrupted -> encoder -> code -> decoder -> reconstruction

    def cleaner(self, form: str) -> Any:
        """What makes the clean input, X_c, of content as it was read."""
        return getattr(self, {"bag": "weighting", "vectors": "scaling"}.get(form, ""), tf.identity)

    def code(self, batch: Batch, training: bool = False) -> tf.Tensor:
        """The encoder's output, f_e. Only in training is its input corrupted."""
        clean = {form: self.cleaner(form)(batch[form]) for form in forms_of(self.reads)}
        corrupted = {form: self.corruption(x, training=training) for form, x in clean.items()}
        inputs = corrupted.get(self.reads, corrupted)
        return tf.cast(self.encoder(inputs, training=training), tf.float32)

    def call(self, content: Any, training: bool = False) -> tuple[tf.Tensor, tf.Tensor]:
        code = self.code(as_batch(content, self.reads), training)
        return code, self.decoder(code, training=training)

    def loss_terms(self, batch: Batch, targets: Any, items: int, training: bool = True) -> Terms:
        """The objective's terms that involve the network, divided by the number of `items`.

        A batch's mean estimates that without bias, so the lambdas do not depend on its size.
        """
        code = self.code(batch, training)
        distance = tf.reduce_mean(tf.reduce_sum(tf.square(targets - code), axis=1))
        if self.settings.two_step:
            distance = tf.stop_gradient(distance)
        error, form = tf.zeros([]), self.decoder.reconstructs
        if self.settings.lambda_n != 0:
            clean = self.cleaner(form)(batch[form])
            error = tf.reduce_mean(self.decoder.error(code, clean, training=training))
        return {
            "encoder_loss": self.latent.strengths().lambda_v / 2 * distance,
            "reconstruction_loss": self.lambda_n() / 2 * error,
            "weight_loss": self.weight_loss(items),
        }

    def lambda_n(self) -> Any:
        given, ratio = self.settings.lambda_n, preset_named(self.preset).lambda_n_per_lambda_v
        return ratio * self.latent.strengths().lambda_v if given is None else given

    def weight_loss(self, items: int) -> tf.Tensor:
        """Weight decay for each item, and any penalty that the layers add themselves."""
        penalties = [tf.cast(loss, tf.float32) for loss in self.losses]
        if decay := self.settings.lambda_w / items:
            penalties += [decay * tf.nn.l2_loss(weight.value) for weight in self.trainable_weights]
        return tf.add_n([tf.zeros([]), *penalties])

    # Learning: gradient steps on the network here, and U and V in the ALSUpdate callback

    def train_step(self, rows: tf.Tensor) -> Terms:
        assert self.run is not None, "train_step is for fit to call"
        step, weights = self.run.loop.step, self.trainable_weights
        step.before(rows)
        with tf.GradientTape() as tape:
            terms = step.loss_terms(rows)
            loss = step.scaled_share(terms)
        step.descend(tape.gradient(loss, weights), weights)
        return logged(terms, self.metrics, self.distribute_strategy)

    def fit(
        self,
        x: Dataset,
        *,
        epochs: int | None = None,
        batch_size: int | None = None,
        callbacks: Sequence[keras.callbacks.Callback] | None = None,
        validation_data: Dataset | None = None,
        validation_split: float = 0.0,
        validation_freq: int | Sequence[int] = 1,
        initial_epoch: int = 0,
        steps_per_epoch: int | None = None,
        verbose: int | str = "auto",
        add_counts: bool = False,
        **habits: Any,
    ) -> keras.callbacks.History:
        """Train on a `Dataset`. An epoch is a pass over the items, then an ALS sweep.

        Called again, it continues, on the old likes and the new together. New users and items are
        added; the vocabulary, the rating threshold and the self-tuned settings stay. Of two facts
        about a pair the later wins; with `add_counts`, counts add up. The other arguments
        are Keras's; `verbose="auto"` prints a line an epoch, and 1 or 2 every loss term.
        """
        refuse_unusable("fit", habits | {"loss": getattr(self, "loss", None)})
        if not isinstance(x, Dataset):
            raise CDLError(
                f"fit takes a cdlkeras.Dataset, not {type(x).__name__}. "
                "Build one with Dataset.from_files or Dataset.from_matrices."
            )
        sizes = {"epochs": epochs, "batch_size": batch_size, "steps_per_epoch": steps_per_epoch}
        for name, value in sizes.items():
            require_count(name, 1 if value is None else value)
        self.handover.settle()
        preset, old, given = preset_named(self.preset), self.handover.data, list(callbacks or [])
        x = with_threshold(x, old.min_rating if old else None)
        if validation_split and validation_data is None:
            x, validation_data = for_validation(x, validation_split, self.seed)
        if validation_data is not None:
            given.append(RankingEvaluation(validation_data, every=validation_freq))
        update, *others = ordered_callbacks(
            given, is_chief(self.distribute_strategy), verbose == "auto"
        )
        x = x if update.weights is None else with_weights(x, update.weights)

        if sampler := update if isinstance(update, PosteriorSampling) else None:
            sampler.check(self, epochs and epochs - initial_epoch)
            if not self.latent.epochs_done():
                self.fit(x, batch_size=batch_size, steps_per_epoch=steps_per_epoch, verbose=verbose)
                x, old, add_counts = self.data, None, False
        data = self._to_train_on(old, x, add_counts, {"epochs": epochs, "batch_size": batch_size})
        epochs = epochs or (initial_epoch + sampler.epochs if sampler else epochs_for(self, data))
        with self.distribute_strategy.scope():
            self._adopt(data, sampler.keep if sampler else 0)
            if not self.compiled:
                self.compile(FusedAdam(preset.learning_rate, beta_1=preset.momentum))
            if not self.optimizer.built:
                self.optimizer.build(self.trainable_weights)

        loop = Loop(self, data.content, batch_size, steps_per_epoch)
        self.run = run = Run(self, data, loop, verbose)
        try:
            run.begin()
            if results := [asdict(result) for result in run.results]:
                self.handover.replace(replace(data, origin=replace(data.origin, results=results)))
            if sampler:
                loop.step, run.sampling = sampler.step_for(self, loop.steps), True
            with run.epochs():
                return loop(
                    epochs,
                    [update, *others],
                    0 if verbose == "auto" else run.verbose,
                    initial_epoch,
                )
        finally:
            # BackupAndRestore leaves its epoch behind, and a second fit would start from it.
            self.run = self.train_function = self._initial_epoch = None

    def _to_train_on(
        self, old: Dataset | None, new: Dataset, add_counts: bool, told: dict[str, Any]
    ) -> Dataset:
        if old is None:
            data, training = self._embedded(new), {name: own for name, own in told.items() if own}
            origin = Origin(
                new.origin.reading, training, self._self_sized, new.likes.nnz, len(new.item_ids)
            )
        else:
            data = merged(old, new, add_counts, self.latent.solved_items())
            warn_if_outgrown(old, new, data)
            origin = replace(data.origin, tuned_on=old.origin.tuned_on or old.likes.nnz)
        origin = replace(origin, trained_at=time.time())
        return replace(data, live=None, ledger=data.ledger.after_fit(), origin=origin)

    def _embedded(self, data: Dataset) -> Dataset:
        if not self.text_model or data.content.text_model:
            return data
        if not any(data.content.texts or ()):
            raise CDLError("A text model needs the items' raw text. Give it in a table (--items).")
        model = TextModel.named(self.text_model, self.query_prefix, self.passage_prefix)
        return replace(data, content=with_embeddings(data.content, model, cached=True))

    def _adopt(self, data: Dataset, draws: int) -> None:
        """Check the data against the model, and make room for it."""
        if not data.likes.nnz:
            raise CDLError("There are no likes to train on.")
        widths = self.builder.widths_of(data.content)
        factors = self.settings.factors
        if self._self_sized and not self.built:
            factors = factors_for(data, least=factors)
        memory.require_room(data, factors, draws)
        if not self.built:
            self._take_factors(factors)
            self.builder.build(widths)
        self.handover.replace(data)
        self.posterior.discard()
        self.latent.resize(*data.likes.shape)

    def hyperparameters(self) -> dict[str, float]:
        """The objective's settings as they are in use, the self-tuned ones included."""
        values = {**self.latent.strengths()._asdict(), "lambda_n": self.lambda_n()}
        values |= {"lambda_w": self.settings.lambda_w, "popularity": self.latent.popularity}
        return {name: float(f"{float(value):.6g}") for name, value in values.items()}


def load(
    path: PathLike,
    custom_objects: dict[str, Any] | None = None,
    *,
    text_model: PathLike | None = None,
) -> CDL:
    """Open a saved model, as `keras.saving.load_model` does, with clearer errors.

    No code from the file is run. A custom encoder's class must be registered with Keras, or named
    in `custom_objects`. `text_model` is a folder to take its text model from.
    To answer without TensorFlow, use `Recommender.load`.
    """
    archive.require_sound(path)
    try:
        # Absolute, so that Keras never takes the name for a remote address.
        model: CDL = keras.saving.load_model(Path(path).absolute(), custom_objects, safe_mode=True)
    except (TypeError, ValueError, ImportError) as error:
        raise CDLError(f"Cannot open {path}: {keras_cause(error)}") from error
    if text_model is not None:
        model.handover.replace(with_text_model_at(model.data, text_model))
    return model
