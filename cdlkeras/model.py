"""Collaborative Deep Learning (Wang, Wang and Yeung, KDD 2015) as a Keras model.

Two networks are laid over each other, and share their first half:

    content -> clean X_c -> noisy X_0 -> encoder -> code f_e -> decoder -> reconstruction f_r
                                                       |                         |
                                             toward the item vector v      toward X_c

With R = 1 for a like and 0 otherwise, and the confidence C = a for a like and b otherwise,
training lowers

    Σ C/2 (R - u·v)²  +  λ_u/2 Σ|u|²                      `callbacks.ALSUpdate` solves U and V
      + λ_v/2 Σ|v - f_e|²                                 both halves share this term
      + λ_n/2 Σ error(f_r, X_c)  +  λ_w/2 |W, b|²         Keras's own step moves the network

An epoch is a pass of gradient steps with V held still, and then one exact solve of V and of U.
In the default preset, f_e also holds a linear map of the item's columns: see `layers/columns.py`.
`recipe.py` has all that `fit` does around those epochs.
"""

import os
from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from cdlkeras import recipe
from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.data.dataset import Dataset
from cdlkeras.errors import CDLError, require_count
from cdlkeras.layers.contract import (
    Batch,
    as_batch,
    forms_of,
    inputs_for,
    readable_by,
    without_nan,
)
from cdlkeras.layers.registry import saveable
from cdlkeras.layers.scaling import VectorScaling
from cdlkeras.layers.weighting import WordWeighting
from cdlkeras.model_parts.keras_methods import KerasMethods
from cdlkeras.model_parts.saving import Saving, open_model
from cdlkeras.system import PathLike
from cdlkeras.training import stepping
from cdlkeras.training.keras_arguments import refuse_unusable
from cdlkeras.training.network import outputs
from cdlkeras.training.network.architecture import choose_layers, corruption_for
from cdlkeras.training.presets import preset_named
from cdlkeras.training.stepping import Terms


@saveable
class CDL(KerasMethods, Saving):
    """Recommends items from who liked what, and from each item's content.

    A score is built on u·v. An item's vector v is its encoder output plus an offset that its
    likes earn. Called on content, the model gives both networks' outputs:
    `(item vector, reconstruction)`. A subclass may override `call` and `compute_loss`.

    Every setting left as None takes the preset's value: see docs/method.md.

    Args:
        factors: K, the length of user and item vectors. By default, more for dense data.
        encoder: `"sdae"`, `"cnn"`, `"rnn"`, `"dense"`, `"joined"`, or any Keras layer:
            see docs/encoders.md.
        preset: `"default"`, or `"paper"` for the paper's model to the letter.
        reads: Such as `"bag"`, `"text"` or `"picture+tokens"`, for an encoder that has neither
            named inputs nor a `reads` attribute.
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
        weighting: Of word counts: `"tfidf"`, `"tfidf_max"` or `"max"`: see docs/method.md.
        text_model: A sentence model's name on the Hugging Face hub, or its folder. The encoder then
            reads its vectors beside the words. It needs the extra "onnx", or "text".
        query_prefix: What the text model needs before a query, such as `"query: "`.
        passage_prefix: And before an item's text.
        picture_model: A vision model's name on the hub, or its folder, which embeds the items'
            pictures. It needs the extra "pictures".
        use_columns: Add the items' numbers, dates, categories, vectors and features to the
            encoder's code. By default it is done for our own encoders in the default preset.

    Raises:
        CDLError: If a setting is impossible, or two of them conflict.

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
        picture_model: PathLike | None = None,
        use_columns: bool | None = None,
        **kwargs: Any,
    ) -> None:
        require_count("seed", seed, minimum=0)
        defaults = preset_named(preset)
        settings = defaults.with_overrides(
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
        if (query_prefix or passage_prefix) and not text_model:
            raise CDLError("A query or passage prefix goes with a text model.")
        encoder, decoder, reads = choose_layers(
            defaults, settings, encoder, decoder, reads, depth, bool(text_model)
        )

        super().__init__(**{"name": "cdl"} | kwargs | {"autocast": False})
        self.preset = preset
        self.settings = settings
        self.reads = reads
        self.seed = int(seed)
        self.text_model = text_model and os.fspath(text_model)
        self.query_prefix = query_prefix
        self.passage_prefix = passage_prefix
        self.picture_model = picture_model and os.fspath(picture_model)
        self.use_columns = use_columns
        self.sizes_itself = (
            factors is None and defaults.grows and getattr(encoder, "factors", 0) is None
        )

        # Layers' attribute and class names are paths in the saved file: renaming needs a migration.
        self.forms = sorted({*forms_of(reads), decoder.reconstructs})
        if "bag" in self.forms:
            self.weighting = WordWeighting(weighting or defaults.weighting, name="weighting")
        if "vectors" in self.forms:
            self.scaling = VectorScaling(name="scaling")
        corruption, self.noisy_forms = corruption_for(reads)
        self.corruption = corruption(settings.noise, self.seed, name="corruption")
        self.encoder = encoder
        self.decoder = decoder
        self._add_factors()  # as `self.latent`

        logged_terms = ("reconstruction_loss", "weight_loss")
        self._means = [keras.metrics.Mean(name=name) for name in logged_terms]
        # Only JAX can compile the sparse ops, and on a GPU jit_compile="auto" would try to.
        self.supports_jit = backend.is_stateless

    # The two networks

    def cleaner(self, form: str) -> Any:
        """Return what turns content, as it was read, into the clean input X_c.

        Args:
            form: Such as `"bag"`, `"vectors"` or `"tokens"`.

        Returns:
            A layer for the bag and for the vectors. Other forms only have any NaN set to zero.
        """
        if form == "bag":
            return self.weighting
        return self.scaling if form == "vectors" else without_nan

    def code(self, batch: Batch, training: bool = False) -> Tensor:
        """Compute the encoder's output, f_e.

        Args:
            batch: Some items' content, by form.
            training: Whether to corrupt the input.

        Returns:
            `[items, factors]`.
        """
        clean = {form: self.cleaner(form)(batch[form]) for form in forms_of(self.reads)}
        noisy = {form: self.corruption(clean[form], training=training) for form in self.noisy_forms}
        code = self.encoder(inputs_for(self.encoder, clean | noisy, self.reads), training=training)
        if keras.backend.standardize_dtype(code.dtype) != "float32":  # under mixed precision
            code = ops.cast(code, "float32")
        columns = self.column_encoder
        if columns is None:
            return code
        content = {form: batch[form] for form in (*columns.forms, "is_liked") if form in batch}
        if "bag" in content:
            content["bag"] = clean["bag"]
        return columns(code, content)

    def call(self, content: Any, training: bool = False) -> tuple[Tensor, ...]:
        """Run both networks.

        Args:
            content: The form that the encoder reads, or a dict by form, as `fit` gives it.
            training: Whether to corrupt the input, and use dropout.

        Returns:
            The codes f_e, `[items, factors]`, and the reconstruction f_r, `[items, columns]`.
            A subclass may add outputs after these.
        """
        code = self.code(as_batch(content, self.reads), training)
        if self._reads_only_codes:  # a training step, whose loss needs only a sample of f_r
            return code, None
        reconstruction = self.decoder(code, training=training)
        return code, outputs.marked_as_decoded(reconstruction)

    # The objective

    def loss_terms(self, batch: Batch, targets: Any, items: int, training: bool = True) -> Terms:
        """Compute the objective's terms that involve the network, for each item of the catalogue.

        A batch's mean estimates that without bias, so the lambdas do not depend on its size.

        Args:
            batch: Some items' content, by form, and under "code" their codes if those are known.
            targets: The vectors that the codes are pulled toward, `[batch, factors]`.
            items: The size of the catalogue.
            training: Whether to corrupt the input, and use dropout.

        Returns:
            The λ_v, λ_n and λ_w terms, under their names in the logs.
        """
        code = batch["code"] if "code" in batch else self.code(batch, training)

        encoder_loss = self.latent.offset_loss(targets - code)
        if self.settings.two_step:
            encoder_loss = ops.stop_gradient(encoder_loss)

        error = ops.zeros(())
        if self.settings.lambda_n != 0:
            form = self.decoder.reconstructs
            clean = self.cleaner(form)(batch[form])
            clean = readable_by(self.decoder, clean)
            error = ops.mean(self.decoder.error(code, clean, training=training))

        return {
            "encoder_loss": encoder_loss,
            "reconstruction_loss": self.lambda_n() / 2 * error,
            "weight_loss": self.weight_loss(items),
        }

    def lambda_n(self) -> Any:
        """Return λ_n: the given number, or else the preset's multiple of λ_v as a tensor."""
        if self.settings.lambda_n is not None:
            return self.settings.lambda_n
        return preset_named(self.preset).lambda_n_per_lambda_v * self.latent.strengths().lambda_v

    def weight_loss(self, items: int) -> Tensor:
        """Compute the weight decay for each item, plus any loss that a layer has added.

        Args:
            items: The size of the catalogue.

        Returns:
            A scalar.
        """
        penalties = [ops.sum(ops.cast(loss, "float32")) for loss in self.losses]
        decay = self.settings.lambda_w / items
        if decay:
            penalties += [decay * backend.half_squared_norm(x) for x in self.trainable_weights]
        return sum(penalties, ops.zeros(()))

    def compute_loss(
        self,
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> Tensor:
        """Compute the loss that a gradient step lowers, and log its terms.

        Args:
            x: A batch from `item_batch`: the items' content by form, their "row" and their
                "target", which is V.
            y: Those rows of any targets that `fit` was given for a subclass's own outputs.
            y_pred: The outputs of `call` for `x`.
            sample_weight: Not used, since the likes carry the weights.
            training: Whether this is a training step.

        Returns:
            A scalar: the sum of `loss_terms`, and of any compiled loss of a subclass's outputs.
        """
        outputs.require_item_batch(x)
        if self._overrides("call"):
            outputs.warn_if_reconstruction_was_replaced(y_pred)
        batch = x | {"code": y_pred[0]}
        terms = self.loss_terms(batch, x["target"], self.feed().items, training)
        terms |= self._compiled_terms(y, y_pred)
        return stepping.total(terms, self.metrics)

    # Learning

    def fit(
        self,
        x: Dataset,
        *,
        y: Any = None,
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
        """Train on a `Dataset`. The first call also chooses the settings that were left out.

        Called again, it continues, on the old likes and the new together. New users and items are
        added; the vocabulary, the rating threshold and the self-tuned settings stay.

        Args:
            x: The likes, and the items' content.
            y: Targets for a subclass's own outputs, with a row for each of `x.item_ids`.
            epochs: The epoch to stop after. By default, as many as suit the preset and the data.
            batch_size: How many items a gradient step has. By default, it suits the catalogue.
            callbacks: Any of Keras's or ours. An `ALSUpdate` is added if there is none.
            validation_data: Held-out likes to rank after each epoch.
            validation_split: Or the share of each user's likes to hold out for that.
            validation_freq: Rank them after every this many epochs, or after the listed ones.
            initial_epoch: The epoch to start counting from.
            steps_per_epoch: By default, one pass over the items.
            verbose: `"auto"` prints a line an epoch, 1 or 2 every loss term, and 0 nothing.
            add_counts: Add a known pair's count to its old one. Otherwise the later fact wins.
            **habits: Keras's other arguments, which are accepted where they change nothing.

        Returns:
            Keras's history of the logs.

        Raises:
            CDLError: If the data does not suit the model or the memory, or training diverges.
        """
        refuse_unusable("fit", habits)
        plan = recipe.Plan(
            targets=y,
            epochs=epochs,
            batch_size=batch_size,
            callbacks=list(callbacks or []),
            validation_data=validation_data,
            validation_split=validation_split,
            validation_freq=validation_freq,
            initial_epoch=initial_epoch,
            steps_per_epoch=steps_per_epoch,
            verbose=verbose,
            add_counts=add_counts,
        )
        state = self.fitted_state
        with state.training() as earlier:
            fitted, history = recipe.fit(self, earlier, x, plan, report=state.put)
            state.put(fitted)
        state.learned()  # calibrates now, so that the first question is quick
        return history

    def update_factors(self, sweeps: int = 1) -> None:
        """Solve V and U for the network as it is now, as the end of an epoch does.

        Call it after `train_on_batch`, or after a pass of a loop of your own. Asking, saving or
        exporting does so by itself if the network has changed. Like `fit`, it learns from all
        live changes so far, and discards any posterior.

        Args:
            sweeps: How many times to solve both.

        Raises:
            CDLError: If the model has never been fitted, or is being fitted.

        Example:
            >>> loss = model.train_on_batch(np.arange(32))
            >>> model.update_factors()
        """
        require_count("sweeps", sweeps)
        if self.is_fitting:
            raise CDLError("During fit, the ALSUpdate callback brings U and V up to date.")
        state = self.fitted_state
        with state.training():
            state.put(recipe.update_factors(self, state.required(), sweeps))

    def hyperparameters(self) -> dict[str, float]:
        """Return the objective's settings as they are in use, the self-tuned ones included."""
        values = self.latent.strengths()._asdict()
        values["lambda_n"] = self.lambda_n()
        values["lambda_w"] = self.settings.lambda_w
        values["popularity"] = self.latent.popularity
        return {name: float(f"{float(value):.6g}") for name, value in values.items()}


def load(
    path: PathLike,
    custom_objects: dict[str, Any] | None = None,
    *,
    text_model: PathLike | None = None,
) -> CDL:
    """Open a saved model, as `keras.saving.load_model` does, with clearer errors.

    No code from the file is run. To answer without Keras, use `Recommender.load`.

    Args:
        path: The `.keras` file.
        custom_objects: Your own classes by name, unless they are registered with Keras.
        text_model: A folder that holds the model's text model, in place of the hub.

    Returns:
        The model, ready to answer or to be trained further.

    Raises:
        CDLError: If the file is damaged or too new, or one of its classes is unknown.

    Example:
        >>> len(load(model_path).recommend("u1", k=3))
        3
    """
    model: CDL = open_model(path, custom_objects, text_model)
    return model
