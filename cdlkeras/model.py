"""Collaborative Deep Learning as a Keras model."""

import functools
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeVar, cast

import keras
import numpy as np
import tensorflow as tf

from cdlkeras.callbacks import PosteriorSampling, RankingEvaluation
from cdlkeras.callbacks.order import ordered_callbacks
from cdlkeras.data.content import Content
from cdlkeras.data.dataset import Dataset, for_validation, with_text_model_at, with_weights
from cdlkeras.data.ids import Id
from cdlkeras.data.items import in_terms_of, with_embeddings
from cdlkeras.data.merging import merged, with_threshold
from cdlkeras.data.text.language_model import TextModel
from cdlkeras.errors import CDLError, require_count
from cdlkeras.layers.factors import Factors, Posterior
from cdlkeras.layers.registry import saveable
from cdlkeras.layers.scaling import VectorScaling
from cdlkeras.layers.weighting import WordWeighting
from cdlkeras.recommending.controls import Controls
from cdlkeras.recommending.encoding import keras_cause
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.serving import saved_model
from cdlkeras.storage import archive, layout
from cdlkeras.storage.files import replacing
from cdlkeras.system import PathLike
from cdlkeras.training import diagram, memory
from cdlkeras.training.architecture import CORRUPTIONS, choose_layers
from cdlkeras.training.building import Builder
from cdlkeras.training.encoding import Encoding
from cdlkeras.training.feed import Batch, as_batch, content_batches, forms_of
from cdlkeras.training.habits import refuse_unusable
from cdlkeras.training.handover import Handover
from cdlkeras.training.optimizer import FusedAdam
from cdlkeras.training.presets import preset_named
from cdlkeras.training.rules import epochs_for, factors_for
from cdlkeras.training.run import Run
from cdlkeras.training.stepping import TERM_NAMES, Terms, logged
from cdlkeras.training.workers import is_chief

_Method = TypeVar("_Method", bound=Callable[..., Any])
_RECOMMENDER = cast(Recommender, Recommender)  # so that a type checker sees bound methods


def _delegated(method: _Method, changes: bool = False) -> _Method:
    """A method of `Recommender`, with its signature and docstring, as one of `CDL`."""

    @functools.wraps(method)
    def delegate(self: "CDL", *args: Any, **kwargs: Any) -> Any:
        if changes and self.run:
            raise CDLError(f"{method.__name__} cannot be used while the model is training.")
        return method(self.handover.recommender(), *args, **kwargs)

    return cast(_Method, delegate)


@saveable
class CDL(keras.Model):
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
            reads its vectors beside the words. It needs the extra "text".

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

    def as_functional(self) -> keras.Model:
        """The same layers as a graph, for `keras.utils.plot_model`, which draws no subclass's."""
        return diagram.functional(self)

    @property
    def input(self) -> Any:
        return diagram.inputs(self)

    @property
    def output(self) -> tuple[keras.KerasTensor, keras.KerasTensor]:
        return diagram.outputs(self)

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
        step, weights = self.run.step, self.trainable_weights
        step.before(rows)
        with tf.GradientTape() as tape:
            terms = step.loss_terms(rows)
            loss = step.scaled_share(terms)
        step.descend(tape.gradient(loss, weights), weights)
        return logged(self, terms)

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
        added; the vocabulary, the rating threshold and the self-tuned settings stay. A pair that
        comes again replaces the old one, or with `add_counts` is added to it. The other arguments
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
        data = (
            self._embedded(x)
            if old is None
            else merged(old, x, add_counts, self.latent.solved_items())
        )
        epochs = epochs or (initial_epoch + sampler.epochs if sampler else epochs_for(self, data))
        with self.distribute_strategy.scope():
            self._adopt(data, sampler.keep if sampler else 0)
            if not self.compiled:
                self.compile(FusedAdam(preset.learning_rate, beta_1=preset.momentum))
            if not self.optimizer.built:
                self.optimizer.build(self.trainable_weights)

        self.run = run = Run(self, data, batch_size, preset.batch_size, steps_per_epoch, verbose)
        try:
            run.begin()
            if sampler:
                run.step, run.sampling = sampler.step_for(self, run.steps), True
            shown = 0 if verbose == "auto" else run.verbose
            history = run.loop(epochs, [update, *others], shown, initial_epoch)
            run.finish()
            return history
        finally:
            # BackupAndRestore leaves its epoch behind, and a second fit would start from it.
            self.run = self.train_function = self._initial_epoch = None

    def _embedded(self, data: Dataset) -> Dataset:
        if not self.text_model or data.content.text_model:
            return data
        if not any(data.content.texts or ()):
            raise CDLError("A text model needs the items' raw text. Give it in a table (--items).")
        model = TextModel.named(self.text_model)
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

    def _take_factors(self, factors: int) -> None:
        self.settings = replace(self.settings, factors=factors)
        self.latent.factors = self.posterior.factors = factors

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """As Keras's, with an optimizer and without a loss or metrics."""
        unusable = ("loss_weights", "metrics", "weighted_metrics")
        refuse_unusable("compile", dict(zip(unusable, args[2:], strict=False)))
        refuse_unusable("compile", {name: kwargs.get(name) for name in unusable})
        super().compile(*args, **kwargs)

    def compile_from_config(self, config: dict[str, Any]) -> None:
        # Keras's own does nothing for a class that overrides `compile`.
        self.compile(**keras.saving.deserialize_keras_object(config))
        if self.optimizer is not None and self.built:
            self.optimizer.build(self.trainable_variables)

    def _maybe_symbolic_build(self, *args: Any, **kwargs: Any) -> None:
        # Under a strategy Keras would call the model on a batch, which fails across workers.
        """`fit` has built the layers and the optimizer already."""

    # What was learned

    @property
    def data(self) -> Dataset:
        """Every user, item and like that the model knows."""
        self.handover.settle()
        return self.handover.trained()

    @property
    def user_factors(self) -> keras.Variable:
        """U, `[users, factors]`, in the order of `data.user_ids`."""
        self.handover.settle()
        return self.latent.users

    @property
    def item_factors(self) -> keras.Variable:
        """V, `[items, factors]`, in the order of `data.item_ids`."""
        self.handover.settle()
        return self.latent.items

    @property
    def weights(self) -> list[keras.Variable]:
        self.handover.settle()
        return list(super().weights)

    @property
    def variables(self) -> list[keras.Variable]:
        self.handover.settle()
        return list(super().variables)

    def item_offsets(self) -> np.ndarray:
        """What likes have added to each item's encoder output (ε), `[items, factors]`."""
        return self.item_factors.numpy() - self.encoding(self.data.content)

    def hyperparameters(self) -> dict[str, float]:
        """The objective's settings as they are in use, the self-tuned ones included."""
        values = {**self.latent.strengths()._asdict(), "lambda_n": self.lambda_n()}
        values |= {"lambda_w": self.settings.lambda_w, "popularity": self.latent.popularity}
        return {name: float(f"{float(value):.6g}") for name, value in values.items()}

    # Answering, which a Recommender does

    recommend = _delegated(_RECOMMENDER.recommend)
    recommend_each = _delegated(_RECOMMENDER.recommend_each)
    recommend_tables = _delegated(_RECOMMENDER.recommend_tables)
    recommend_from_likes = _delegated(_RECOMMENDER.recommend_from_likes)
    recommend_from_text = _delegated(_RECOMMENDER.recommend_from_text)
    similar_items = _delegated(_RECOMMENDER.similar_items)
    likely_users = _delegated(_RECOMMENDER.likely_users)
    rerank = _delegated(_RECOMMENDER.rerank)
    score = _delegated(_RECOMMENDER.score)
    explain = _delegated(_RECOMMENDER.explain)
    topics = _delegated(_RECOMMENDER.topics)
    item_uncertainty = _delegated(_RECOMMENDER.item_uncertainty)
    encode = _delegated(_RECOMMENDER.encode)
    export_vectors = _delegated(_RECOMMENDER.export_vectors)
    add_items = _delegated(_RECOMMENDER.add_items, changes=True)
    update_items = _delegated(_RECOMMENDER.update_items, changes=True)
    update_user = _delegated(_RECOMMENDER.update_user, changes=True)
    update_users = _delegated(_RECOMMENDER.update_users, changes=True)
    remove_items = _delegated(_RECOMMENDER.remove_items, changes=True)
    remove_users = _delegated(_RECOMMENDER.remove_users, changes=True)

    def evaluate(
        self,
        x: Dataset,
        k: int | Sequence[int] = (50, 300),
        *,
        only: Sequence[Id] | None = None,
        max_users: int | None = None,
        details: bool = False,
        **others: Any,
    ) -> dict[str, float]:
        """As `Recommender.evaluate`. It also takes `verbose`, `batch_size` and `return_dict`."""
        controls = {name: others.pop(name) for name in Controls.__annotations__ if name in others}
        refuse_unusable("evaluate", others)
        how = {"only": only, "max_users": max_users, "details": details, **controls}
        return self.handover.recommender().evaluate(x, k, **how)

    def predict(self, x: Any, batch_size: int | None = None, *args: Any, **kwargs: Any) -> Any:
        """Both outputs, for content or for the items of a `Dataset`. For lists, see `recommend`."""
        if isinstance(x, Dataset):
            content: Content = in_terms_of(self.data.content, x.content)
            x, batch_size = content_batches(content, self.reads, batch_size or 256), None
        return super().predict(x, batch_size, *args, **kwargs)

    # Saving

    def save(self, filepath: PathLike, overwrite: bool = True, **kwargs: Any) -> None:
        """Write everything to a `.keras` file. An existing file is replaced in one step."""
        archive.require_model_path(filepath, overwrite)
        if is_chief(self.distribute_strategy):
            with self.handover.whole(), replacing(filepath) as draft:
                super().save(draft, **kwargs)

    def save_weights(self, filepath: PathLike, *args: Any, **kwargs: Any) -> None:
        """The ids, likes and content go along, so that a new model can answer from the file."""
        with self.handover.whole():
            super().save_weights(filepath, *args, **kwargs)

    def export(self, filepath: PathLike, format: str = "tf_saved_model", **_: Any) -> None:
        """Write a SavedModel that serves without cdlkeras: see docs/serving.md."""
        with self.handover.recommender().reading() as state:
            saved_model.export(self, state, filepath, format)

    def get_config(self) -> dict[str, Any]:
        layers = {"encoder": self.encoder, "decoder": self.decoder}
        return {
            "format_version": layout.FORMAT_VERSION,
            "name": self.name,
            "dtype": self.dtype_policy.name,
            "preset": self.preset,
            "reads": self.reads,
            "seed": self.seed,
            "text_model": self.text_model,
            "weighting": self.weighting.scheme if hasattr(self, "weighting") else None,
            **asdict(self.settings),
            **({"factors": None} if self._self_sized and not self.built else {}),
            **{name: keras.saving.serialize_keras_object(x) for name, x in layers.items()},
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> "CDL":
        config = layout.current_config(config)
        del config["format_version"], config["depth"]  # the saved layers already have the depth
        for name in ("encoder", "decoder"):
            config[name] = keras.saving.deserialize_keras_object(config[name], custom_objects)
        return cls(**config)

    def build(self, input_shape: Any) -> None:
        if self.reads != self.decoder.reconstructs:
            raise CDLError("The model's size depends on the vocabulary. Call fit first.")
        self.builder.build({self.reads: input_shape[-1]})

    def get_build_config(self) -> dict[str, Any] | None:
        self.handover.settle()
        built = {"widths": self.builder.widths, "factors": self.settings.factors}
        return built | {"frozen": self.builder.frozen()} if self.built else None

    def build_from_config(self, config: dict[str, Any]) -> None:
        if self._self_sized:
            self._take_factors(config["factors"])
        self.builder.build(config["widths"])
        if "frozen" in config:
            self.builder.freeze(config["frozen"])

    def save_own_variables(self, store: Any) -> None:
        self.handover.settle()
        if self.handover.data is not None:
            for name, array in layout.dataset_arrays(self.handover.data, self.reads).items():
                store[name] = array

    def load_own_variables(self, store: Any) -> None:
        if arrays := {name: np.asarray(store[name]) for name in store.keys()}:  # noqa: SIM118
            self._restore(layout.dataset_from(arrays))

    def save_assets(self, folder: str) -> None:
        """There are none since format 2, in which the data goes with the weights."""

    def load_assets(self, folder: str | None) -> None:
        if folder is not None and Path(folder, layout.FORMAT_1_ASSETS[0]).exists():
            assets = (Path(folder, name).read_bytes() for name in layout.FORMAT_1_ASSETS)
            self._restore(layout.dataset_from_format_1(*assets))

    def _restore(self, data: Dataset) -> None:
        self.builder.unstarted = []
        self.handover.replace(data)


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
