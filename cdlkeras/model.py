"""Collaborative Deep Learning as a Keras model."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import keras

from cdlkeras import memory, saving
from cdlkeras.architecture import choose_layers
from cdlkeras.callbacks.als_update import FollowChief
from cdlkeras.callbacks.posterior_sampling import PosteriorSampling
from cdlkeras.callbacks.ranking_evaluation import RankingEvaluation
from cdlkeras.data.dataset import Dataset, merged, with_weights
from cdlkeras.data.ids import Id
from cdlkeras.distribute import is_chief
from cdlkeras.errors import CDLError, require_count
from cdlkeras.evaluation import Examination
from cdlkeras.feed import width_of
from cdlkeras.files import PathLike, replacing
from cdlkeras.optimizer import FusedAdam
from cdlkeras.presets import preset_named
from cdlkeras.recommender import Recommender
from cdlkeras.registry import saveable
from cdlkeras.training import Training, ordered_callbacks


@saveable
class CDL(Recommender):
    """Collaborative Deep Learning (Wang, Wang and Yeung, KDD 2015).

    A score is u·v. An item's vector v is its encoder output plus an offset that its likes earn.
    Calling the model on content gives both networks' outputs: `(item vector, reconstruction)`.

    Every setting left as None takes the preset's value: see docs/model.md.

    Args:
        factors: K, the length of user and item vectors.
        encoder: `"sdae"`, `"cnn"`, `"rnn"`, `"dense"`, or any Keras layer: see docs/encoders.md.
        preset: `"default"`, or `"paper"` for the paper's model to the letter.
        reads: `"bag"`, `"tokens"` or `"vectors"`, for an encoder with no `reads` attribute.
        decoder: Replaces the decoder that suits the encoder and preset.
        depth: The number of layers in the SDAE's encoder.
        noise: The share of the input that is masked or deleted in training.
        a: Confidence in a like.
        b: Confidence in every other pair. The default preset chooses it during `fit`.
        lambda_u: The precision of user vectors. The default preset chooses it during `fit`.
        lambda_v: The precision of item offsets. The default preset chooses it during `fit`.
        lambda_n: The weight of the reconstruction. 0 trains no decoder.
        lambda_w: Weight decay, on weights and biases.
        popularity: How much of ln(1 + likes) an item's last factor starts with. The default preset
            sets it from the data: high for sparse users and short texts, near 0 otherwise.
        two_step: Train the autoencoder on content alone, the paper's λ_n -> ∞.
        pretrain_epochs: Epochs of layer-wise pre-training for each of the paper's layers.
        seed: Decides the starting weights, the batches and the noise.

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
        )
        layers = choose_layers(chosen, settings, encoder, decoder, reads, depth is not None)
        super().__init__(settings, *layers, chosen.weighting, int(seed), **{"name": "cdl"} | kwargs)
        self.preset = preset

    def fit(
        self,
        x: Dataset,
        *,
        epochs: int | None = None,
        batch_size: int | None = None,
        callbacks: Sequence[keras.callbacks.Callback] | None = None,
        validation_data: Dataset | None = None,
        validation_split: float = 0.0,
        validation_freq: int = 1,
        initial_epoch: int = 0,
        steps_per_epoch: int | None = None,
        verbose: int | str = "auto",
    ) -> keras.callbacks.History:
        """Train on a `Dataset`. An epoch is a pass over the items, then an ALS sweep.

        Called again, it continues, on the old likes and the new together. New users and items are
        added; the vocabulary and the self-tuned settings stay. The other arguments are Keras's.
        """
        if not isinstance(x, Dataset):
            raise CDLError(
                f"fit takes a cdlkeras.Dataset, not {type(x).__name__}. "
                "Build one with Dataset.from_files or Dataset.from_matrices."
            )
        preset = preset_named(self.preset)
        sizes = {"epochs": epochs, "batch_size": batch_size, "steps_per_epoch": steps_per_epoch}
        for name, value in sizes.items():
            if value is not None:
                require_count(name, value)
        if getattr(self, "loss", None) is not None:
            raise CDLError("CDL has its own objective. Call compile with an optimizer and no loss.")
        if validation_split and validation_data is None:
            x, validation_data = x.split(validation_split, self.seed)
        given = list(callbacks or [])
        if validation_data is not None:
            given.append(RankingEvaluation(validation_data, every=validation_freq))
        ordered = ordered_callbacks(given, is_chief(self.distribute_strategy))
        if ordered[0].weights is not None:
            x = with_weights(x, ordered[0].weights)

        sampler = ordered[0] if isinstance(ordered[0], PosteriorSampling) else None
        if sampler:
            sampler.check(self, epochs and epochs - initial_epoch)
            if not self.latent.epochs_done():
                self.fit(x, batch_size=batch_size, steps_per_epoch=steps_per_epoch, verbose=verbose)

        with self.distribute_strategy.scope():
            self._adopt(x, sampler.keep if sampler else 0)
            if not self.compiled:
                self.compile(FusedAdam(preset.learning_rate))
        training = Training.plan(self, batch_size, preset.batch_size, steps_per_epoch, verbose)
        epochs = epochs or (initial_epoch + sampler.epochs if sampler else preset.epochs)
        return training.run(epochs, initial_epoch, [*ordered, FollowChief()])

    def _adopt(self, data: Dataset, draws: int) -> None:
        """Check the data against the model, and make room for it."""
        if self._data is not None:
            data = merged(self._data, data)
        if not data.likes.nnz:
            raise CDLError("There are no likes to train on.")
        widths = {form: width_of(data.content, form) for form in sorted(self._forms())}
        if widths.get("bag") == 0:
            raise CDLError(
                "The items have no words to learn from. Give a table with a text column, "
                "or precomputed vectors and the dense encoder."
            )
        memory.require_room(data, self.settings.factors, draws)
        if not self.built:
            self._build_layers(widths)
        elif any(widths[form] != width for form, width in self._widths):
            raise CDLError(f"The model was built for {dict(self._widths)} columns, not {widths}.")
        self.posterior.discard()
        self._keep(data)

    def evaluate(
        self,
        x: Dataset,
        k: int | Sequence[int] = (50, 300),
        *,
        only: Sequence[Id] | None = None,
        max_users: int | None = None,
    ) -> dict[str, float]:
        """recall@k, precision@k, ndcg@k and map@500 on held-out likes, seen items left out.

        Users and items that the model does not know count as misses. `only` limits the candidates,
        and `max_users` the users, to a fixed random sample.
        """
        return Examination(x, k, only, max_users).score(self.data, self.latent)

    def save(self, filepath: PathLike, overwrite: bool = True, **kwargs: Any) -> None:
        """Write everything to a `.keras` file. An existing file is replaced in one step."""
        saving.require_model_path(filepath, overwrite)
        if is_chief(self.distribute_strategy):
            with replacing(filepath) as draft:
                super().save(draft, **kwargs)

    def export(self, filepath: PathLike, format: str = "tf_saved_model", **_: Any) -> None:
        """Write a SavedModel that serves without cdlkeras: see docs/serving.md."""
        from cdlkeras.serving.saved_model import export

        export(self, filepath, format)

    def export_vectors(self, folder: PathLike) -> None:
        """Write `users.parquet` and `items.parquet`, of ids and vectors, for a vector database."""
        from cdlkeras.serving.vectors import export_vectors

        export_vectors(self, folder)

    def get_config(self) -> dict[str, Any]:
        layers = {"encoder": self.encoder, "decoder": self.decoder}
        return {
            "format_version": saving.FORMAT_VERSION,
            "name": self.name,
            "dtype": self.dtype_policy.name,
            "preset": self.preset,
            "reads": self.reads,
            "seed": self.seed,
            **asdict(self.settings),
            **{name: keras.saving.serialize_keras_object(x) for name, x in layers.items()},
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> "CDL":
        config = dict(config)
        saving.require_known_version(config.pop("format_version"))
        del config["depth"]  # the saved layers already have it
        for name in ("encoder", "decoder"):
            config[name] = keras.saving.deserialize_keras_object(config[name], custom_objects)
        return cls(**config)

    def get_build_config(self) -> dict[str, Any] | None:
        sizes = {"users": self.user_factors.shape[0], "items": self.item_factors.shape[0]}
        sizes |= {"draws": self.posterior.draws()}
        return {"widths": dict(self._widths), **sizes} if self.built else None

    def build_from_config(self, config: dict[str, Any]) -> None:
        self._build_layers(config["widths"])
        self._unstarted = list if config["users"] else self._unstarted
        self.latent.resize(config["users"], config["items"])
        self.posterior.resize(config["draws"], config["users"], config["items"])

    def save_assets(self, folder: str) -> None:
        if self._data is not None:
            saving.write_dataset(self._data, folder, self.reads)

    def load_assets(self, folder: str | None) -> None:
        if self.user_factors.shape[0]:
            self._data = saving.read_dataset(folder)
