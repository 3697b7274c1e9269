"""Keras's hooks for building, saving and loading a `CDL`, and the export."""

import inspect
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import keras

from cdlkeras.backends import backend
from cdlkeras.data.dataset import Dataset, with_text_model_at
from cdlkeras.data.facts import Ledger
from cdlkeras.data.parts import Part
from cdlkeras.errors import CDLError
from cdlkeras.layers.contract import forms_of
from cdlkeras.layers.factor_store import read_arrays, write_arrays
from cdlkeras.model_parts.answering import Answering
from cdlkeras.model_parts.exporting import exported
from cdlkeras.recommending.encoding import keras_cause
from cdlkeras.recommending.erasing import erasing_beside
from cdlkeras.serving.exported import Encoder
from cdlkeras.storage import archive, layout
from cdlkeras.storage.files import replacing, replacing_folder
from cdlkeras.storage.locks import scratch_folder
from cdlkeras.system import PathLike
from cdlkeras.training.network import building
from cdlkeras.training.network.architecture import require_readable
from cdlkeras.training.network.base import Sizes


class Saving(Answering):
    """The part of `CDL` that puts the ids, likes and content into the file with the weights."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # Keras notes a layer's arguments for its default config, but not a model's.
        model: Self = keras.layers.Layer.__new__(cls, *args, **kwargs)
        return model

    def save(self, filepath: PathLike, overwrite: bool = True, **kwargs: Any) -> None:
        """Write everything to a `.keras` file. An existing file is replaced in one step.

        Args:
            filepath: Where to write it.
            overwrite: Whether a file there may be replaced.
            **kwargs: As for Keras's `save`. With `zipped=False`, the path is a folder's.

        Raises:
            CDLError: If the path cannot be written, or does not end in `.keras`.
        """
        if kwargs.pop("zipped", None) is False:
            self._save_as_folder(filepath, overwrite, **kwargs)
            return
        archive.require_model_path(filepath, overwrite)
        if "format_version" not in self.get_config():
            raise CDLError(f"{type(self).__name__}.get_config must extend super().get_config().")
        if not backend.replicas(self).is_chief:
            return
        is_trained = self.fitted_state.can_answer
        with erasing_beside(filepath, self.data.ledger if is_trained else Ledger()):
            if kwargs or not is_trained:
                with self.fitted_state.saving(), replacing(filepath) as draft:
                    super().save(draft, **kwargs)
                return
            # Keras would hold two more copies of U and the likes, so it saves only the network.
            with self.fitted_state.saving(apart=True), scratch_folder() as folder:
                super().save(folder / "network.keras")
                network = archive.read_network(folder / "network.keras")
                network.write(filepath, self.fitted_state.learned())

    def _save_as_folder(self, folder: PathLike, overwrite: bool, **kwargs: Any) -> None:
        if Path(folder).suffix == ".keras":
            raise CDLError(f"With zipped=False, name a folder, without .keras; got {folder}.")
        if not overwrite and Path(folder).exists():
            raise CDLError(f"{folder} exists. Choose another name, or pass overwrite=True.")
        if not backend.replicas(self).is_chief:
            return
        with replacing_folder(folder, archive.FOLDER_CONTENTS) as draft:
            packed = draft / "packed.keras"
            Saving.save(self, packed, **kwargs)
            shutil.unpack_archive(packed, draft, "zip")
            packed.unlink()

    def save_weights(self, filepath: PathLike, *args: Any, **kwargs: Any) -> None:
        """Write the weights with the ids, likes and content, so that a new model can answer.

        Args:
            filepath: A path that ends in `.weights.h5`.
            *args: As for Keras's `save_weights`.
            **kwargs: Likewise.
        """
        with self.fitted_state.saving():
            super().save_weights(filepath, *args, **kwargs)

    def export(self, filepath: PathLike, format: str = "tf_saved_model", **_: Any) -> None:
        """Write a SavedModel that serves without cdlkeras: see docs/saved-model.md.

        Args:
            filepath: A folder that is new, or that holds an earlier export.
            format: Only `"tf_saved_model"`.

        Raises:
            CDLError: If the folder holds other files, or cannot be written, or if
                Keras's backend is not TensorFlow.
        """
        encoder = self.exported_encoder()
        from cdlkeras.serving import saved_model  # brings TensorFlow

        with self.fitted_state.recommender().reading() as state:
            saved_model.export(state, encoder, filepath, format)

    def exported_encoder(self) -> Encoder:
        """Internal: the function that gives codes, and the layers that it may call."""
        steps = [self.encoder, *map(self.cleaner, forms_of(self.reads)), self.column_encoder]
        layers: list[Any] = [layer for layer in steps if isinstance(layer, keras.layers.Layer)]
        if self._overrides("call", "code"):
            layers = [layer for layer in self.layers if layer is not self.latent]
        return exported(self.encoding, layers)

    # The config

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that make this model again, as JSON."""
        config = {
            "format_version": layout.FORMAT_VERSION,
            "name": self.name,
            "dtype": self.dtype_policy.name,
            "preset": self.preset,
            "reads": self.reads,
            "seed": self.seed,
            "text_model": self.text_model,
            "query_prefix": self.query_prefix,
            "passage_prefix": self.passage_prefix,
            "picture_model": self.picture_model,
            "use_columns": self.use_columns,
            "weighting": self.weighting.scheme if hasattr(self, "weighting") else None,
            **asdict(self.settings),
            "encoder": keras.saving.serialize_keras_object(self.encoder),
            "decoder": keras.saving.serialize_keras_object(self.decoder),
        }
        if self.sizes_itself and not self.built:
            config["factors"] = None
        return self._arguments_of_subclass() | config

    def _arguments_of_subclass(self) -> dict[str, Any]:
        """Return those that Keras has recorded, for a subclass without a `get_config`."""
        recorded = getattr(getattr(self, "_auto_config", None), "config", {})
        if self._overrides("get_config") or not self._overrides("__init__"):
            return {}
        named = inspect.signature(type(self).__init__).parameters
        return {name: value for name, value in recorded.items() if name in named}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        """Make an untrained model from a config of any format.

        Args:
            config: As from `get_config`.
            custom_objects: Your own classes by name, unless they are registered with Keras.

        Returns:
            The model, not yet built.
        """
        config = layout.current_config(config)
        require_readable(config["reads"])
        del config["format_version"]
        del config["depth"]  # the saved layers already have it
        for name in ("encoder", "decoder"):
            if not isinstance(config[name], keras.layers.Layer):
                config[name] = keras.saving.deserialize_keras_object(config[name], custom_objects)
        return cls(**config)

    # Building

    def build(self, input_shape: Any) -> None:
        """Build for content of this shape. `fit` does so by itself.

        Args:
            input_shape: `(items, columns)` of the one form that both networks use.

        Raises:
            CDLError: If the shape does not tell the size of the vocabulary.
        """
        if self.reads != self.decoder.reconstructs:
            raise CDLError("The model's size depends on the vocabulary. Call fit first.")
        widths = {self.reads: input_shape[-1]}
        self.build_for(building.sizes_for(self, widths, self.settings.factors, ()))

    def build_for(self, sizes: Sizes, is_loading: bool = False) -> None:
        """Internal: build every layer for these sizes."""
        building.build_network(self, sizes, is_loading)

    def get_build_config(self) -> dict[str, Any] | None:
        """Return the sizes that came from the data, and what is frozen. None if not built."""
        if self.sizes is None:
            return None
        return {
            **asdict(self.sizes),
            "parts": [list(part) for part in self.sizes.parts],
            "frozen": building.frozen_parts(self),
            "added_layers": [layer.get_build_config() for layer in building.added_layers(self)],
            # Without this, a Recommender may encode text in NumPy.
            "own_codes": self._overrides("call", "code", "cleaner"),
        }

    def build_from_config(self, config: dict[str, Any]) -> None:
        """Build as a saved model was built.

        Args:
            config: As from `get_build_config`.
        """
        factors = config["factors"] if self.sizes_itself else self.settings.factors
        sizes = Sizes(
            config["widths"],
            factors,
            [Part(*fields) for fields in config.get("parts", ())],
            config.get("keeps_size", False),
            config.get("keeps_given", False),
        )
        self.build_for(sizes, is_loading=True)
        # A layer that only `compute_loss` uses has not been built by a call.
        saved_layers = config.get("added_layers", ())
        for layer, layer_config in zip(building.added_layers(self), saved_layers, strict=False):
            if layer_config and not layer.built:
                layer.build_from_config(layer_config)
        if "frozen" in config:
            building.freeze(self, config["frozen"])

    # The data in the file

    def save_own_variables(self, store: Any) -> None:
        """Keras's hook, which here writes the ids, likes and content."""
        learned = self.fitted_state.to_save()
        if learned is not None:
            write_arrays(store, layout.dataset_arrays(learned.data, self.reads))

    def load_own_variables(self, store: Any) -> None:
        """Keras's hook, which here reads the ids, likes and content."""
        arrays = read_arrays(store)
        if arrays:
            self._restore(layout.dataset_from(arrays))

    def save_assets(self, folder: str) -> None:
        """Keras's hook. There are no assets since format 2, whose data goes with the weights."""

    def load_assets(self, folder: str | None) -> None:
        """Keras's hook, which here reads the data of format 1."""
        if folder is not None and Path(folder, layout.FORMAT_1_ASSETS[0]).exists():
            assets = [Path(folder, name).read_bytes() for name in layout.FORMAT_1_ASSETS]
            self._restore(layout.dataset_from_format_1(*assets))

    def _restore(self, data: Dataset) -> None:
        self.unstarted = ()
        self.fitted_state.amend(data=data)


def open_model(
    path: PathLike, custom_objects: dict[str, Any] | None, text_model: PathLike | None
) -> Any:
    """Check a file, and have Keras load it."""
    archive.require_network(path)
    archive.require_sound(path)
    try:
        # Absolute, so that Keras never takes the name for a remote address.
        model = keras.saving.load_model(Path(path).absolute(), custom_objects, safe_mode=True)
    except (TypeError, ValueError, ImportError) as error:
        raise CDLError(f"Cannot open {path}: {keras_cause(error)}") from error
    if text_model is not None:
        model.fitted_state.amend(data=with_text_model_at(model.data, text_model))
    return model
