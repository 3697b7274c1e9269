"""Copies a model with its journal while a server runs, and puts such a copy back."""

import hashlib
import json
import shutil
import warnings
from contextlib import suppress
from pathlib import Path

from cdlkeras.errors import CDLError
from cdlkeras.recommending.changes import erased_again
from cdlkeras.recommending.erasing import changing_files_of
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.storage import archive
from cdlkeras.storage.beside import checkpoints_of, previous_of
from cdlkeras.storage.changes import Change, Erasure, erasures_in
from cdlkeras.storage.commit import committing, own_like
from cdlkeras.storage.files import locked, replacing_folder, settle
from cdlkeras.storage.journal import Cursor, Journal, journal_beside, journal_of
from cdlkeras.system import PathLike

_MANIFEST = "backup.json"


def backup(path: PathLike, folder: PathLike, journal: PathLike | bool = True) -> None:
    """Write a checked copy of a model, its journal and its copy for rollback to a folder.

    An earlier backup of the same model there is replaced, once the new one has been checked.
    """
    archive.config_of(path)
    if Path(path).is_dir():
        raise CDLError(f"{path} is a folder, as zipped=False writes. Save it as a .keras file.")
    if Path(path).resolve().is_relative_to(Path(folder).resolve()):
        raise CDLError(f"{folder} holds the model itself. Choose another folder.")
    name = Path(path).name
    names = (name, journal_beside(name).name, previous_of(name).name, _MANIFEST)
    journal_file = journal_of(path, journal)
    with replacing_folder(folder, names) as draft, committing(folder) as commit:
        commit.leave_trace(Path(path).parent)  # since the next backup may go elsewhere
        model = draft / name
        # A retraining moves changes from the journal to the model, so in this order none is missed.
        if journal_file:
            journal_file.copy_to(journal_beside(model))
        shutil.copy(path, model)
        with suppress(FileNotFoundError):
            shutil.copy(previous_of(path), previous_of(model))
        for file in draft.iterdir():
            own_like(path, file)
        try:
            _require_sound(model)
        except CDLError as error:
            cause = str(error).replace(str(model), str(path))
            raise CDLError(f"No backup was written. {cause}") from None
        checksums = {file.name: _checksum(file) for file in draft.iterdir()}
        (draft / _MANIFEST).write_text(json.dumps({"model": name, "sha256": checksums}, indent=1))


def restore(folder: PathLike, path: PathLike, journal: PathLike | None = None) -> None:
    """Replace a model and its journal by a backup, once that is checked. Erasures since stay."""
    archive.require_model_path(path)
    if Path(path).resolve().parent == Path(folder).resolve():
        raise CDLError(f"{path} would lie in the backup itself. Choose another folder.")
    settle(folder)
    source = _verified(Path(folder))
    target = Journal(journal or journal_beside(path))
    with locked(path), changing_files_of(path) as commit:
        model = Path(shutil.copyfile(source, commit.scratch(Path(path).parent) / "model.keras"))
        staged = Journal(journal_beside(model))
        Journal(journal_beside(source)).copy_to(staged.path)
        with suppress(FileNotFoundError):
            shutil.copyfile(previous_of(source), previous_of(model))
        _erase(model, staged, _erasures_so_far(path, target))

        drafts = {model: commit.draft(path)}
        if journal_beside(source).exists() or target.path.exists():
            drafts[staged.path] = commit.draft_journal(target)
        if previous_of(model).exists():
            drafts[previous_of(model)] = commit.draft(previous_of(path))
        else:
            commit.remove(previous_of(path))
        for file, draft in drafts.items():
            shutil.move(file, draft)
            own_like(path if Path(path).exists() else source, draft)
        for checkpoint in checkpoints_of(path):
            commit.remove(checkpoint)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _require_sound(model: Path) -> None:
    """Check every byte of a model and of the files beside it, and that the model opens."""
    archive.require_sound(model)
    archive.read(model)
    Journal(journal_beside(model)).require_sound()
    if previous_of(model).exists():
        archive.require_sound(previous_of(model))


def _verified(folder: Path) -> Path:
    """Check a backup, and return its model's path. One made by hand has no checksums."""
    if not folder.is_dir():
        raise CDLError(f"There is no folder {folder}. Give one from `cdlkeras backup`.")
    models = set(folder.glob("*.keras"))
    models -= set(map(previous_of, models))
    if len(models) != 1:
        raise CDLError(f"{folder} holds {len(models)} models. Give one from `cdlkeras backup`.")
    damaged = _damaged_file(folder)
    if damaged:
        raise CDLError(f"{damaged} is missing or damaged. Nothing was changed. Use another backup.")
    (model,) = models
    _require_sound(model)
    return model


def _damaged_file(folder: Path) -> Path | None:
    manifest = folder / _MANIFEST
    if not manifest.exists():
        return None
    try:
        checksums = dict(json.loads(manifest.read_bytes())["sha256"])
    except (ValueError, KeyError, TypeError):
        return manifest
    for name, checksum in checksums.items():
        file = folder / Path(name).name
        if not file.is_file() or _checksum(file) != checksum:
            return file
    return None


def _erasures_so_far(path: PathLike, journal: Journal) -> list[Erasure]:
    """Collect the erasures from whatever can still be read of the files that are replaced."""
    erasures: list[Erasure] = []
    readers = (
        lambda: erasures_in(archive.read(path)[0].data.ledger),
        lambda: Change.joined(journal.read(Cursor()).changes.values()).erasures,
    )
    for read in readers:
        try:
            erasures += read()
        except CDLError as error:
            warnings.warn(
                f"Users who were erased since the backup may have to be erased again. {error}",
                stacklevel=2,
            )
    return erasures


def _erase(model: Path, journal: Journal, erasures: list[Erasure]) -> None:
    """Apply erasures to a staged backup. A merged guest's likes go to the account again."""
    if not erasures:
        return
    restored = Recommender.load(model)
    with warnings.catch_warnings(action="ignore"):  # a server will speak of the same entries
        restored.intake.follow(journal, writable=True)
    change = restored.intake.make(lambda state: erased_again(state, erasures))
    if change:
        restored.save(model)
