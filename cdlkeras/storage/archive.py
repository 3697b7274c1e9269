"""Reads and writes a `.keras` file without Keras."""

import json
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

from cdlkeras.errors import CDLError
from cdlkeras.storage import layout, weights_file
from cdlkeras.storage.files import replacing, require_writable, settle
from cdlkeras.storage.layout import Arrays, Draws, Learned
from cdlkeras.system import PathLike

FOLDER_CONTENTS = ("assets", "config.json", "metadata.json", weights_file.NAME)
_RANKED = "derived/ranked"  # kept only where processes can share it
_DATA = "vars"
_LATENT = "latent/vars"
_POSTERIOR = "layers/posterior/vars"


def require_model_path(path: PathLike, overwrite: bool = True) -> None:
    """Refuse a path at which a model cannot be saved."""
    if Path(path).suffix != ".keras":
        raise CDLError(f"A model's file name must end in .keras; got {path}.")
    if not overwrite and Path(path).exists():
        raise CDLError(f"{path} exists. Choose another name, or pass overwrite=True.")
    require_writable(path)


@contextmanager
def _explaining(path: PathLike) -> Iterator[None]:
    """Turn whatever a bad file causes into a plain error."""
    try:
        yield
    except (CDLError, MemoryError):
        raise
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise CDLError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except Exception as error:
        raise CDLError(
            f"{path} is cut off, damaged or not a .keras file. Copy it again, or train again."
        ) from error


@contextmanager
def _as_zip(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a `.keras` file; or a folder in Keras's unzipped layout, packed into a copy."""
    settle(path)
    folder = Path(path)
    if not (folder / "config.json").is_file():
        with _explaining(path), open(path, "rb") as file:
            yield file
        return
    with _explaining(path), tempfile.TemporaryFile() as file:
        with zipfile.ZipFile(file, "w") as archive:
            for member in (*map(folder.joinpath, FOLDER_CONTENTS), *folder.glob("assets/**/*")):
                if member.is_file():
                    archive.write(member, member.relative_to(folder))
        file.flush()
        yield file


def _config_of(archive: zipfile.ZipFile, path: PathLike) -> dict[str, Any]:
    try:
        config = json.loads(archive.read("config.json"))
        # Not by the class's name, since it may be anyone's subclass.
        if not {"format_version", "reads", "a"} <= config["config"].keys():
            raise KeyError("config")
        layout.require_known_version(config["config"]["format_version"], str(path))
    except (KeyError, TypeError, AttributeError):
        raise CDLError(
            f"{path} is not a cdlkeras model. Give a file from CDL.save; or, "
            "for a model of your own, from Recommender.from_factors and save."
        ) from None
    return dict(config)


def config_of(path: PathLike) -> dict[str, Any]:
    """Read a model's config."""
    with _as_zip(path) as file, zipfile.ZipFile(file) as archive:
        return _config_of(archive, path)


def version_of(path: PathLike) -> str:
    """Return a short name for what a model's file holds, which its copies share."""
    with _as_zip(path) as file, zipfile.ZipFile(file) as archive:
        return _version_of(archive)


def _version_of(archive: zipfile.ZipFile) -> str:
    return f"{archive.getinfo(weights_file.NAME).CRC:08x}"


def require_network(path: PathLike) -> None:
    """Refuse a file that holds no `CDL`."""
    if not is_of_cdl(config_of(path)):
        raise CDLError(
            f"{path} was made from factors, so it has no encoder that cdlkeras could train. Open "
            "it with Recommender.load. To learn more, train the model that the factors came from."
        )


def is_of_cdl(config: dict[str, Any]) -> bool:
    """Tell whether a config is that of a `CDL`, or else of a recommender from factors."""
    return "decoder" in config["config"]


def has_encoder(config: dict[str, Any]) -> bool:
    """Tell whether a config is that of a model with an encoder."""
    return "encoder" in config["config"]


def settings_of_factors(reads: str) -> dict[str, Any]:
    """Say how to read the U and V of a recommender from factors."""
    version = layout.FORMAT_VERSION
    return {"format_version": version, "preset": None, "reads": reads, "a": 1.0, "seed": 0}


def require_sound(path: PathLike) -> None:
    """Refuse a file that is not a whole model of a known version."""
    with _as_zip(path) as file, zipfile.ZipFile(file) as archive:
        _config_of(archive, path)
        damaged = archive.testzip()
        if damaged:
            raise zipfile.BadZipFile(damaged)


@dataclass(frozen=True)
class Network:
    """The rest of a file, kept as it was: the config, the network's weights and the optimizer."""

    config: dict[str, Any]
    weights: Arrays  # by path
    others: dict[str, bytes]  # the metadata, and any assets of a custom layer
    version: str

    @classmethod
    def absent(cls, reads: str) -> "Network":
        """Make the rest of a file that has no network."""
        return cls({"class_name": "Recommender", "config": settings_of_factors(reads)}, {}, {}, "")

    def write(self, path: PathLike, learned: Learned | None) -> None:
        """Write a whole model. Without `learned`, one that has a network but no users or items."""
        arrays = dict(self.weights)
        if learned is not None:
            arrays |= _arrays_by_path(learned)
        with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
            weights_file.write(archive, arrays, draft.parent)
            archive.writestr("config.json", json.dumps(self.config))
            for name, content in self.others.items():
                archive.writestr(name, content)


def _arrays_by_path(learned: Learned) -> Arrays:
    factors = learned.factors
    scoring = learned.scoring
    groups = {
        _DATA: layout.dataset_arrays(learned.data, learned.reads),
        _LATENT: layout.factor_arrays(factors) | layout.scoring_arrays(scoring),
        _POSTERIOR: vars(learned.draws),
    }
    by_path = {
        f"{group}/{name}": array
        for group, arrays in groups.items()
        for name, array in arrays.items()
    }
    will_be_mapped = factors.items.nbytes >= weights_file.MAPPED_FROM_BYTES / 2
    if scoring.calibration and will_be_mapped:
        by_path[_RANKED] = scoring.calibration.items(
            factors.items, factors.codes, scoring.item_weights, factors.log_counts > 0
        )
    return by_path


@contextmanager
def _opened(path: PathLike) -> Iterator[Network]:
    """Open a file as a `Network` that has all of its arrays."""
    with _as_zip(path) as file, zipfile.ZipFile(file) as archive:
        config = _config_of(archive, path)
        others = {
            name: archive.read(name)
            for name in archive.namelist()
            if name not in ("config.json", weights_file.NAME)
        }
        with weights_file.read(archive, file) as weights:
            yield Network(config, weights, others, _version_of(archive))


def read_network(path: PathLike) -> Network:
    """Read a file's config and all of its arrays."""
    with _opened(path) as network:
        return network


def read(path: PathLike) -> tuple[Learned, Network]:
    """Read a trained model, as what was learned and the rest.

    Another file may be moved to the path afterwards. A mapped one must not be written over.
    """
    with _opened(path) as network:
        weights = network.weights
        settings = network.config["config"]

        def take_group(group: str) -> Arrays:
            paths = [name for name in weights if name.rpartition("/")[0] == group]
            return {name.rpartition("/")[2]: weights.pop(name) for name in paths}

        latent = take_group(_LATENT)
        if not len(latent.get("items", ())):
            raise CDLError(f"{path} holds a model that has not been trained. Call fit first.")
        if settings["format_version"] == 1:
            assets = (network.others.pop(f"assets/{name}") for name in layout.FORMAT_1_ASSETS)
            data = layout.dataset_from_format_1(*assets)
        else:
            data = layout.dataset_from(take_group(_DATA))
        if (len(latent["users"]), len(latent["items"])) != data.likes.shape:
            raise ValueError("the ids do not match the vectors")
        learned = Learned(
            data,
            layout.factors_from(latent),
            layout.scoring_from(latent),
            Draws(**take_group(_POSTERIOR)),
            a=settings["a"],
            seed=settings["seed"],
            reads=settings["reads"],
            ranked=weights.pop(_RANKED, None),
        )
        config = network.config | {"config": layout.current_config(settings)}
        return learned, replace(network, config=config)
