"""A text model's files, in a folder or on the Hugging Face hub."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any


class ModelFiles:
    """`revision` becomes the commit that the first file came from, so that all come from one."""

    def __init__(self, place: str, revision: str | None = None, only_local: bool = False) -> None:
        self.place, self.revision, self._only_local = place, revision, only_local
        self.is_folder = Path(place).is_dir()

    def path(self, name: str) -> Path | None:
        if self.is_folder:
            return path if (path := Path(self.place, name)).is_file() else None
        from huggingface_hub import hf_hub_download  # it comes with either extra

        # What is already here needs no network, and does not change under a trained model.
        for only_local in (True, False)[: 2 - self._only_local]:
            with suppress(OSError, ValueError):
                path = Path(
                    hf_hub_download(
                        self.place, name, revision=self.revision, local_files_only=only_local
                    )
                )
                self.revision = path.parents[name.count("/")].name
                return path
        return None

    def settings(self, name: str) -> Any:
        """A JSON file's content, or {} if there is none."""
        return json.loads(path.read_text("utf-8")) if (path := self.path(name)) else {}

    def original(self) -> "ModelFiles":
        """A conversion to ONNX often leaves the pooling behind, in the model that it came from."""
        name = self.settings("config.json").get("_name_or_path", "")
        if self.path("modules.json") or not re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name):
            return self
        with suppress(ImportError):
            if (other := ModelFiles(name, only_local=self.is_folder)).path("modules.json"):
                return other
        return self
