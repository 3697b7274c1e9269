"""Runs a vision model of the transformers library."""

import importlib.util
import os
from abc import ABC, abstractmethod
from functools import cache, cached_property
from typing import Any

import numpy as np

from cdlkeras.data.pictures.files import USUAL_SHAPE, Shape, open_picture, read_picture
from cdlkeras.data.text.embedding_cache import unit
from cdlkeras.data.text.model_files import ModelFiles
from cdlkeras.errors import CDLError

PLACE_VARIABLE = "CDLKERAS_PICTURE_MODEL"

_LARGE_ENOUGH = 1024  # pixels a side, for any processor
_THINNEST = 20  # a processor would enlarge a thinner picture until it filled the memory


class Network(ABC):
    """A loaded model. Its inputs are a dict of tensors for each picture, as a batch of one."""

    def __init__(self, files: ModelFiles) -> None:
        # transformers 4 also imports its TensorFlow half, which fails beside Keras 3 alone.
        os.environ.setdefault("USE_TF", "0")
        import transformers

        if not files.path("config.json"):
            raise OSError("found no config.json")
        self.revision = files.revision
        self._source = {"revision": files.revision, "trust_remote_code": False}
        transformers.logging.disable_progress_bar()
        transformers.logging.set_verbosity_error()
        # Other files of weights are pickles, which can run code.
        model, loading = transformers.AutoModel.from_pretrained(
            files.place, use_safetensors=True, output_loading_info=True, **self._source
        )
        # A model of pictures and text together, such as CLIP, has a half for the pictures.
        self._model = getattr(model, "vision_model", model).float()
        self._untrained = list(loading["missing_keys"])

    @abstractmethod
    def pixels_of(self, path: str) -> dict[str, Any]:
        """Read a picture's file as the model's inputs."""

    @cached_property
    @abstractmethod
    def probe(self) -> np.ndarray:
        """The vector of one fixed pattern."""

    def vectors(self, pictures: list[dict[str, Any]]) -> np.ndarray:
        """Embed some pictures, each at unit length."""
        import torch

        # A processor may keep each picture's own proportions.
        if len({picture["pixel_values"].shape for picture in pictures}) > 1:
            return np.concatenate([self.vectors([picture]) for picture in pictures])
        batch = {name: torch.cat([one[name] for one in pictures]) for name in pictures[0]}
        with torch.inference_mode():
            return unit(self._pooled(self._model(**batch)))

    def _pooled(self, outputs: Any) -> np.ndarray:
        hidden = outputs.last_hidden_state.numpy()
        is_a_map = hidden.ndim == 4  # [pictures, channels, height, width], and not tokens
        return hidden.mean(axis=(2, 3)) if is_a_map else hidden.mean(axis=1)


def _pattern(shape: Shape) -> np.ndarray:
    rows, columns, channels = np.indices(shape)
    return ((rows * (channels + 1) + columns * columns // 64) % 256).astype(np.uint8)


class _Pooled(Network):
    """The model's own processor, and its own pooled output."""

    def __init__(self, files: ModelFiles) -> None:
        super().__init__(files)
        from transformers.models.auto.image_processing_auto import AutoImageProcessor

        self._processor = AutoImageProcessor.from_pretrained(files.place, **self._source)

    def pixels_of(self, path: str) -> dict[str, Any]:
        picture = open_picture(path, _LARGE_ENOUGH)
        longest = _THINNEST * min(picture.size)
        if max(picture.size) > longest:
            picture = picture.resize([min(side, longest) for side in picture.size])
        return dict(self._processor(picture, return_tensors="pt"))

    @cached_property
    def probe(self) -> np.ndarray:
        from PIL import Image

        pattern = Image.fromarray(_pattern(USUAL_SHAPE))
        return self.vectors([dict(self._processor(pattern, return_tensors="pt"))])[0]

    def _pooled(self, outputs: Any) -> np.ndarray:
        pooled = getattr(outputs, "pooler_output", None)
        # A classifier's file leaves the pooler out, which is then random.
        if pooled is None or any("pooler" in name for name in self._untrained):
            return super()._pooled(outputs)
        return pooled.flatten(1).numpy()


class _OfFormat4(Network):
    """Scales a picture whole, and takes the mean of the last layer, as those models did."""

    def __init__(self, files: ModelFiles) -> None:
        super().__init__(files)
        settings = files.settings("preprocessor_config.json")
        size = settings.get("crop_size") or settings.get("size") or USUAL_SHAPE[0]
        size = {"shortest_edge": size} if isinstance(size, int) else size
        side = size.get("shortest_edge", USUAL_SHAPE[0])
        self._shape = (size.get("height", side), size.get("width", side), 3)
        self._mean = np.array(settings.get("image_mean", 0), np.float32)
        self._std = np.array(settings.get("image_std", 1), np.float32)

    def pixels_of(self, path: str) -> dict[str, Any]:
        return self._inputs(read_picture(path, self._shape))

    @cached_property
    def probe(self) -> np.ndarray:
        return self.vectors([self._inputs(_pattern(self._shape))])[0]

    def _inputs(self, picture: np.ndarray) -> dict[str, Any]:
        import torch

        standard = (picture.astype(np.float32) / 255 - self._mean) / self._std
        return {"pixel_values": torch.from_numpy(standard.transpose(2, 0, 1)[None].copy())}


@cache
def opened(place: str, revision: str | None, is_pooled: bool) -> Network:
    """Load a model once, from the hub or from a folder."""
    if not all(map(importlib.util.find_spec, ("torch", "transformers"))):
        raise CDLError(
            'A picture model needs the extra "pictures". In the cdlkeras folder, run: '
            'pip install ".[pictures]"'
        )
    try:
        files = ModelFiles(place, revision)
        network = _Pooled(files) if is_pooled else _OfFormat4(files)
        _ = network.probe  # fails for a model that does not read pictures
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise CDLError(
            f"Cannot load the picture model {place}: {cause}. Without a network, copy its folder "
            f"here and name that with --picture-model, picture_model= or {PLACE_VARIABLE}."
        ) from error
    return network
