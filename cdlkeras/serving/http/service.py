"""The model that is being served: its journal, and its replacement by a retrained one."""

import logging
import os
import threading
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from cdlkeras.errors import CDLError
from cdlkeras.recommending.journal import Journal, Mark
from cdlkeras.recommending.recommender import Recommender

_INDEX_FROM_ITEMS = 200_000
_SECONDS_BETWEEN_LOOKS = 0.5
_log = logging.getLogger("cdlkeras")


class Service:
    """A request takes `answers` once, and so finishes on the model that it began with.

    Attributes:
        answers: The model, with every acknowledged change.
        refusal: Why the file now at the model's path is not being served, if it is not.
    """

    def __init__(
        self,
        path: Path,
        journal: Path,
        writable: bool,
        index: str = "auto",
        text_model: str | None = None,
    ) -> None:
        self._text_model = text_model
        self.path, self.writable, self._journal_path, self._index = path, writable, journal, index
        self.refusal: str | None = None
        self._changing, self._loading = threading.Lock(), threading.Lock()
        self._stamp = self._file_stamp()
        self.answers, self._mark = self._opened()
        self._journal = Journal(journal) if writable else None

    def _file_stamp(self) -> tuple[int, ...]:
        with suppress(OSError):
            found = os.stat(self.path)
            return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
        return ()

    def _opened(self) -> tuple[Recommender, Mark | None]:
        answers = Recommender.load(self.path, text_model=self._text_model)
        with answers.reading() as state:
            if not all(np.isfinite(rows.array.sum()) for rows in (state.users, state.ranked)):
                raise CDLError(f"{self.path} has vectors that are not finite. Train it again.")
            mark, items = state.journal, len(state.item_ids)
        if self._index == "on" or (self._index == "auto" and items >= _INDEX_FROM_ITEMS):
            _log.info("The index finds %.0f%% of the exact top 10", 100 * answers.build_index())
        with suppress(CDLError):
            answers.encode(["ready"])  # so that no request waits for an encoder to start
        if self._journal_path.exists():
            # On a connection of its own, since changes go on meanwhile.
            with closing(Journal(self._journal_path)) as journal:
                mark = journal.replay(answers, mark)
        return answers, mark

    def change(self, kind: str, id: str, **details: Any) -> None:
        """When this returns, the change is on the disk and in the next answer."""
        assert self._journal is not None
        with self._changing:
            self._mark = self._journal.record(self.answers, self._mark, kind, id, details)

    def reload(self) -> None:
        """Swap in the model that is now in the file. If that fails, the old one goes on."""
        with self._loading:
            self._stamp = self._file_stamp()
            try:
                answers, mark = self._opened()
                with self._changing:
                    mark = self._journal.replay(answers, mark) if self._journal else mark
                    self.answers, self._mark, self.refusal = answers, mark, None
            except Exception as error:
                self.refusal = str(error) or type(error).__name__
                _log.warning("Still serving the old model: %s", self.refusal)
                raise CDLError(self.refusal) from error
            _log.info("Now serving the new %s", self.path)

    def watch(self, stop: threading.Event) -> None:
        """Follow the file, and what other servers write to the journal."""
        while not stop.wait(_SECONDS_BETWEEN_LOOKS):
            with suppress(CDLError):
                if self._file_stamp() != self._stamp:
                    self.reload()
                with self._changing:
                    if self._journal is None and self._journal_path.exists():
                        self._journal = Journal(self._journal_path)
                    if self._journal:
                        self._mark = self._journal.replay(self.answers, self._mark)

    def close(self) -> None:
        with self._changing:
            if self._journal:
                self._journal.close()
