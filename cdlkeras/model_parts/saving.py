"""Keras's hooks for saving and loading, and the export."""

import tempfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

import keras
import numpy as np

from cdlkeras.data.dataset import Dataset
from cdlkeras.errors import CDLError
from cdlkeras.layers.factors import Posterior
from cdlkeras.model_parts.answering import Answering
from cdlkeras.serving import saved_model
from cdlkeras.storage import archive, layout
from cdlkeras.storage.files import replacing
from cdlkeras.system import PathLike
from cdlkeras.training.network.building import Builder
from cdlkeras.training.presets import Settings
from cdlkeras.training.workers import is_chief


class Saving(Answering):
    """The ids, likes and content go into the file with the weights."""

    settings: Settings
    builder: Builder
    posterior: Posterior

    def save(self, filepath: PathLike, overwrite: bool = True, **kwargs: Any) -> None:
        """Write everything to a `.keras` file. An existing file is replaced in one step."""
        archive.require_model_path(filepath, overwrite)
        if not is_chief(self.distribute_strategy):
            return
        with self.handover.whole():
            if self.handover.data is None or kwargs:
                with replacing(filepath) as draft:
                    return super().save(draft, **kwargs)
            # Keras would hold two more copies of U and the likes, so it saves only the network.
            with tempfile.TemporaryDirectory() as folder:
                self.latent.saved_apart = self.posterior.saved_apart = True
                try:
                    super().save(path := Path(folder, "network.keras"))
                finally:
                    self.latent.saved_apart = self.posterior.saved_apart = False
                archive.read_network(path).write(filepath, self.handover.learned())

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
            "query_prefix": self.query_prefix,
            "passage_prefix": self.passage_prefix,
            "weighting": self.weighting.scheme if hasattr(self, "weighting") else None,
            **asdict(self.settings),
            **({"factors": None} if self._self_sized and not self.built else {}),
            **{name: keras.saving.serialize_keras_object(x) for name, x in layers.items()},
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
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
        if self.handover.data is not None and not self.latent.saved_apart:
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

    def _take_factors(self, factors: int) -> None:
        self.settings = replace(self.settings, factors=factors)
        self.latent.factors = self.posterior.factors = factors
