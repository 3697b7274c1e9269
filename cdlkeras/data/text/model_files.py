"""A text model's files, in a folder or on the Hugging Face hub."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any


class ModelFiles:
    """Fetches files. `revision` becomes the first one's commit, so that all come from one."""

    def __init__(self, place: str, revision: str | None = None, only_local: bool = False) -> None:
        self.place = place
        self.revision = revision
        self._only_local = only_local
        self.is_folder = Path(place).is_dir()

    def path(self, name: str) -> Path | None:
        """Find one of the model's files, or None if it has none of this name."""
        if self.is_folder:
            path = Path(self.place, name)
            return path if path.is_file() else None
        from huggingface_hub import hf_hub_download  # it comes with either extra

        # What is already here needs no network, and does not change under a trained model.
        for only_local in (True,) if self._only_local else (True, False):
            with suppress(OSError, ValueError):
                fetched = hf_hub_download(
                    self.place, name, revision=self.revision, local_files_only=only_local
                )
                self.revision = Path(fetched).parents[name.count("/")].name
                return Path(fetched)
        return None

    def settings(self, name: str) -> Any:
        """Read a JSON file, or {} if there is none."""
        path = self.path(name)
        return json.loads(path.read_text("utf-8")) if path else {}

    def original(self) -> "ModelFiles":
        """Find the model that this was converted from, if it left the pooling behind there."""
        name = self.settings("config.json").get("_name_or_path", "")
        if self.path("modules.json") or not re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name):
            return self
        with suppress(ImportError):
            other = ModelFiles(name, only_local=self.is_folder)
            if other.path("modules.json"):
                return other
        return self
