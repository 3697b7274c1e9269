"""The model that is being served: its journal, and its replacement by a retrained one."""

import logging
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cdlkeras.errors import CDLError
from cdlkeras.recommending.recommender import Recommender
from cdlkeras.serving.http.board import Board
from cdlkeras.serving.http.holdout import Holdout
from cdlkeras.storage.beside import RetrainingNote
from cdlkeras.storage.journal import Journal, JournalError
from cdlkeras.storage.stages import finish_abandoned

_INDEX_FROM_ITEMS = 200_000
_SECONDS_BETWEEN_LOOKS = 0.5
_log = logging.getLogger("cdlkeras")


class Service:
    """Holds the model. A request takes `answers` once, and so ends on the one it began with.

    Attributes:
        answers: The model, with every acknowledged change.
        refusal: Why the file now at the model's path is not being served, if it is not.
        holdout: Gives the users their arms, if any share of them is held out.
        retraining: Says why the last retraining did not succeed, whoever ran it.
        problems: By part, what has failed and not yet recovered.
    """

    def __init__(
        self,
        path: Path,
        journal: Path | None,
        writable: bool,
        index: str = "auto",
        text_model: str | None = None,
        board: Board | None = None,
        holdout: float = 0.0,
    ) -> None:
        self.holdout = Holdout(holdout, records=bool(writable and journal)) if holdout else None
        self.path = path
        self.writable = writable
        self.journal = Journal(journal) if journal else None
        self.board = board or Board()
        self.retraining = RetrainingNote(path)
        self.refusal: str | None = None
        self.problems: dict[str, str] = {}
        self._index = index
        self._text_model = text_model
        self._changing = threading.Lock()
        self._loading = threading.Lock()
        self._stamp = self._file_stamp()
        self._seen_change = self.board.others_changes()
        self.answers = self._opened()

    def _file_stamp(self) -> tuple[int, ...]:
        """Return what changes when the model's file is replaced."""
        with suppress(OSError):
            status = os.stat(self.path)
            return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return ()

    def _opened(self) -> Recommender:
        """Load the model, check it, warm it up, and take in the journal."""
        answers = Recommender.load(self.path, text_model=self._text_model)
        with answers.reading() as state:
            if not state.is_finite():
                raise CDLError(f"{self.path} has vectors that are not finite. Train it again.")
            items = len(state.item_ids)
        with suppress(CDLError):
            answers.encode(["ready"])  # so that no request waits for an encoder to start
        if self._index == "on" or (self._index == "auto" and items >= _INDEX_FROM_ITEMS):
            _log.info("The index finds %.0f%% of the exact top 10", 100 * answers.build_index())
        if self.journal:
            answers.intake.follow(self.journal, self.writable)
        return answers

    @contextmanager
    def changing(self) -> Iterator[Recommender]:
        """Lend the model. The block's changes reach the disk, and every worker's next answer."""
        with self._changing:
            try:
                self._settle()
                self._record_shown()  # before an event or a sign-in that follows a list
                yield self.answers
            except JournalError as error:
                self._failed("journal", error)
                raise
            self.board.note_change()

    def _settle(self) -> None:
        """Complete a killed command's commit, which would later replace what is written now."""
        try:
            if self.writable:
                finish_abandoned(Path(self.path).resolve().parent)
        except CDLError as error:
            raise JournalError(str(error)) from error

    def _record_shown(self) -> None:
        if self.holdout:
            self.holdout.write(self.answers.intake)

    def is_behind(self) -> bool:
        """Tell whether another worker has made a change that this one has not read."""
        return self.board.others_changes() != self._seen_change

    def catch_up(self) -> None:
        """Read the journal. If it cannot be read, answers go on from memory."""
        try:
            with self._changing:
                changes = self.board.others_changes()
                try:
                    self.answers.intake.catch_up()
                    self._record_shown()
                finally:
                    self._seen_change = changes
                if "journal" in self.problems and self.writable and self.journal:
                    self.journal.require_writable()
            if self.problems.pop("journal", None):
                _log.info("The journal works again")
        except JournalError as error:
            self._failed("journal", error)

    def _failed(self, part: str, error: Exception) -> None:
        """Note a problem, and log it unless it is the same as before."""
        message = str(error) or type(error).__name__
        if self.problems.get(part) != message:
            _log.error("The %s failed: %s", part, message, exc_info=not isinstance(error, CDLError))
        self.problems[part] = message

    def reload(self) -> None:
        """Swap in the model that is now in the file. If that fails, the old one goes on."""
        with self._loading:
            old_stamp = self._stamp
            self._stamp = self._file_stamp()
            try:
                answers = self._opened()
                with self._changing:
                    answers.intake.catch_up()
                    self.answers = answers
                    self.refusal = None
            except Exception as error:
                if isinstance(error, JournalError):
                    self._stamp = old_stamp  # the file may be sound, so it is tried again
                refusal = str(error) or type(error).__name__
                if self.refusal != refusal:
                    _log.warning("Still serving the old model: %s", refusal)
                self.refusal = refusal
                raise CDLError(refusal) from error
            _log.info("Now serving the new %s, version %s", self.path, answers.version)

    def watch(self, stop: threading.Event) -> None:
        """Follow the file, and what other processes write to the journal."""
        while not stop.wait(_SECONDS_BETWEEN_LOOKS):
            try:
                self._settle()
                self.catch_up()
                if self._file_stamp() != self._stamp and "journal" not in self.problems:
                    with suppress(CDLError):
                        self.reload()
                self.problems.pop("watcher", None)
            except Exception as error:
                self._failed("watcher", error)
        self.catch_up()  # which records the last lists

    def gauges(self) -> dict[str, float]:
        """Read the metrics that are not counted."""
        with self.answers.reading() as state:
            trained_at = state.origin.trained_at
        gauges = {
            "ready": float(not self.problems),
            "retrain_failed": float(self.retraining.failure() is not None),
        }
        with suppress(OSError):
            gauges["model_age_seconds"] = time.time() - (trained_at or self.path.stat().st_mtime)
        with suppress(JournalError):
            gauges["journal_entries"] = self.journal.length() if self.journal else 0
        return gauges
