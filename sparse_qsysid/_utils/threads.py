"""One thread for BLAS while any fit runs: the matrices are small or thin, so more only wait.

Large jobs share out the threads that BLAS had, which joblib has already divided among its workers.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class _SharedLimit:
    """The first fit to start sets the limit, and undoes it too: no other thread can."""

    def __init__(self) -> None:
        self._held, self.spare_threads = threading.Lock(), 1

    @contextmanager
    def __call__(self) -> Iterator[None]:
        if not self._held.acquire(blocking=False):
            yield
            return
        try:
            pools = _controller().select(user_api="blas").info()
            self.spare_threads = min((pool["num_threads"] for pool in pools), default=1)
            with _controller().limit(limits=1, user_api="blas"):
                yield
        finally:
            self.spare_threads = 1
            self._held.release()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


single_threaded_blas = _SharedLimit()


def side_by_side(job: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Return the results in order, for a `job` that releases the interpreter's lock."""
    count = min(single_threaded_blas.spare_threads, len(items))
    if count < 2:
        return [job(item) for item in items]
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(job, items))
