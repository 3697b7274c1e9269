"""A text model's files, in a folder or on the Hugging Face hub."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any


def _says_absent(error: BaseException | None) -> bool:
    response = getattr(error, "response", None)
    if response is None:
        return False
    code = response.headers.get("X-Error-Code", "")
    return bool(response.status_code == 404 or code.endswith("NotFound"))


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
        fetched = self._from_hub(name)
        if fetched is not None:
            self.revision = fetched.parents[name.count("/")].name
        return fetched

    def _from_hub(self, name: str) -> Path | None:
        """Fetch a file. Only the hub's own word that there is none gives None."""
        import huggingface_hub as hub  # it comes with either extra
        from huggingface_hub import constants
        from huggingface_hub.utils import validate_repo_id

        try:
            validate_repo_id(self.place)
        except ValueError:
            return None
        # What is already known here needs no network, and does not change under a trained model.
        cached = hub.try_to_load_from_cache(self.place, name, revision=self.revision)
        if isinstance(cached, str):
            return Path(cached)
        is_known_absent = cached is not None
        if is_known_absent or self._only_local or constants.HF_HUB_OFFLINE:
            return None
        try:
            return Path(hub.hf_hub_download(self.place, name, revision=self.revision))
        except Exception as error:
            if _says_absent(error) or _says_absent(error.__cause__):
                return None
            cause = " ".join(str(error.__cause__ or error).split())[:100]
            raise OSError(f"could not fetch {name} of {self.place}; try again ({cause})") from error

    def first_of(self, *names: str) -> Path | None:
        """Find the first of some files that the model has, or any that needs no network."""
        at_hand = ModelFiles(self.place, self.revision, only_local=True)
        name = next((name for name in names if at_hand.path(name)), None)
        return self.path(name) if name else next(filter(None, map(self.path, names)), None)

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
