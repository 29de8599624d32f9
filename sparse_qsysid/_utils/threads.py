"""One thread for BLAS while any fit runs: the matrices are small or thin, so more only wait.

Large jobs share out the threads that BLAS had, which joblib has already divided among its workers.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class _SharedLimit:
    """The setting is global, so the first fit to start makes it and the last to end undoes it."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, ExitStack()
        self.spare_threads = 1

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                pools = _controller().select(user_api="blas").info()
                self.spare_threads = min((pool["num_threads"] for pool in pools), default=1)
                self._undo.enter_context(_controller().limit(limits=1, user_api="blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()
                    self.spare_threads = 1


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


single_threaded_blas = _SharedLimit()


def side_by_side(job: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """The results in order, for a `job` that releases the interpreter's lock."""
    count = min(single_threaded_blas.spare_threads, len(items))
    if count < 2:
        return [job(item) for item in items]
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(job, items))
