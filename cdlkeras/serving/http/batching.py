"""Requests that arrive while one is being answered share the next pass over V."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any

_MOST_AT_ONCE = 256


class Batcher:
    """Gathers the askers of each question. `answer` gives a result for each, in a thread."""

    def __init__(self, answer: Callable[[Any, list[Any]], list[Any]]) -> None:
        self._answer = answer
        self._waiting: dict[Hashable, list[tuple[Any, asyncio.Future[Any]]]] = defaultdict(list)
        self._worker: asyncio.Task[None] | None = None

    def ask(self, question: Hashable, asker: Any) -> "asyncio.Future[Any]":
        """Join those who wait for the same question."""
        future = asyncio.get_running_loop().create_future()
        self._waiting[question].append((asker, future))
        self._worker = self._worker or asyncio.create_task(self._work())
        return future

    async def _work(self) -> None:
        try:
            while self._waiting:
                question = next(iter(self._waiting))
                waiting = self._waiting.pop(question)
                if len(waiting) > _MOST_AT_ONCE:
                    self._waiting[question] = waiting[_MOST_AT_ONCE:]
                askers, futures = zip(*waiting[:_MOST_AT_ONCE], strict=True)
                results = await asyncio.to_thread(self._results, question, list(askers))
                for future, result in zip(futures, results, strict=True):
                    if future.cancelled():
                        continue
                    if isinstance(result, Exception):
                        future.set_exception(result)
                    else:
                        future.set_result(result)
        finally:
            self._worker = None

    def _results(self, question: Hashable, askers: list[Any]) -> list[Any]:
        """Answer a batch. If it fails, halve it, so that one asker's error stays theirs."""
        try:
            return self._answer(question, askers)
        except Exception as error:
            if len(askers) == 1:
                return [error]
            half = len(askers) // 2
            return self._results(question, askers[:half]) + self._results(question, askers[half:])
