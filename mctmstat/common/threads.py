"""Limits on BLAS's threads, and a map over threads of our own."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Result = TypeVar("Result")

WIDE_MODEL = 1_000  # parameters from which BLAS gains from threads of its own
MOST_THREADS = 8


@cache
def _blas() -> Any:
    """The controller of the loaded BLAS libraries. It is cached because finding them is slow."""
    return ThreadpoolController().select(user_api="blas")


def blas_for(parameters: int) -> AbstractContextManager[Any]:
    """A context that limits BLAS to one thread, unless a model with so many parameters is wide.

    On small matrices more threads only wait for each other.
    """
    if parameters < WIDE_MODEL:
        return _blas().limit(limits=1)
    return nullcontext()


def available_threads() -> int:
    """The number of threads that this package may start.

    It is as many as BLAS may use, so that OMP_NUM_THREADS and threadpoolctl limit this package too.
    """
    limits = [library["num_threads"] for library in _blas().info()]
    cores = os.cpu_count() or 1
    allowed = min(limits, default=cores)
    return min(allowed, MOST_THREADS)


def map_in_threads(
    function: Callable[[Task], Result], tasks: Iterable[Task], threads: int
) -> Iterator[Result]:
    """Yield the function's result on each task, in the tasks' order.

    Few tasks are started ahead, which bounds memory and lets Ctrl-C stop the work.
    """
    if threads == 1:
        yield from map(function, tasks)
        return
    with ThreadPoolExecutor(threads) as pool:
        started: deque[Future[Result]] = deque()
        for task in tasks:
            started.append(pool.submit(function, task))
            if len(started) > threads:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
