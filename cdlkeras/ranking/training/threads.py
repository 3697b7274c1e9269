"""Spreads batches of lists over the cores. Most of their work is not BLAS's, and so uses one."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from cdlkeras.system import usable_threads

_Result = TypeVar("_Result")
_MOST_AT_ONCE = 4  # since each batch holds much memory
_one_at_a_time = threading.Lock()  # BLAS's limit is the whole process's
_thread_pools = cache(ThreadpoolController)


def side_by_side(
    function: Callable[..., _Result], arguments: Iterable[tuple[Any, ...]]
) -> list[_Result]:
    """Make a call for each tuple of arguments, a few at once. They are read as they are needed."""
    at_once = min(usable_threads(), _MOST_AT_ONCE)
    results = []
    running: deque[Future[_Result]] = deque()
    # BLAS's own threads would spin on the cores that these need.
    with (
        _one_at_a_time,
        _thread_pools().limit(limits=1, user_api="blas"),
        ThreadPoolExecutor(at_once) as pool,
    ):
        for some in arguments:
            running.append(pool.submit(function, *some))
            if len(running) > at_once:
                results.append(running.popleft().result())
        return results + [call.result() for call in running]
