"""Tasks on a `concurrent.futures` executor or a Dask client, which do the scheduling."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Future,
    TimeoutError,
    wait,
)
from typing import Any, TypeVar

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


def check_executor(executor: Any) -> None:
    """Refuse what cannot run tasks."""
    if hasattr(executor, "get_executor"):
        if executor.status != "running":
            raise ValueError(f"executor: the Dask client is {executor.status}")
    elif not hasattr(executor, "submit"):
        raise ValueError(
            "executor must be a concurrent.futures.Executor or a dask.distributed.Client"
        )


class Pool:
    """Either kind, behind standard futures that always end."""

    def __init__(self, executor: Any) -> None:
        self._executor, is_dask = executor, hasattr(executor, "get_executor")
        self._pool = executor.get_executor(pure=False) if is_dask else executor

    @property
    def workers(self) -> int:
        """How many tasks it runs at once."""
        if hasattr(self._executor, "nthreads"):
            return int(max(sum(self._executor.nthreads().values()), 1))
        return int(getattr(self._executor, "_max_workers", 8))

    def submit(self, function: Callable[..., Outcome], *arguments: Any) -> Future[Outcome]:
        """A pool that is broken or shut down gives a future that has failed."""
        try:
            return self._pool.submit(function, *arguments)
        except Exception as error:  # each kind of pool has its own for that
            failed: Future[Outcome] = Future()
            failed.set_exception(BrokenExecutor(error))
            return failed

    def ended(self, futures: Iterable[Future[Outcome]]) -> list[Future[Outcome]]:
        """Those that have ended or never will, after a short wait for the first."""
        # `wait` never reports a future that the executor's shutdown has cancelled.
        wait(futures := list(futures), timeout=0.2, return_when=FIRST_COMPLETED)
        is_gone = getattr(self._executor, "status", "running") in ("closing", "closed")
        return [future for future in futures if is_gone or future.done()]


def failure_of(future: Future[Outcome]) -> BaseException | None:
    """Why a future that has ended has no result."""
    try:
        return future.exception(timeout=0)
    except (CancelledError, TimeoutError) as stop:
        return stop


def map_in_order(
    function: Callable[[Task], Outcome], tasks: Sequence[Task], executor: Any
) -> list[Outcome]:
    """Each task's outcome. Whatever the executor loses or fails on is done again here."""
    if executor is None:
        return [function(task) for task in tasks]
    pool = Pool(executor)
    futures = [pool.submit(function, task) for task in tasks]
    try:
        running = set(futures)
        while running:
            running -= set(pool.ended(running))
    finally:
        for future in futures:
            future.cancel()
    return [
        function(task) if failure_of(future) else future.result()
        for task, future in zip(tasks, futures, strict=True)
    ]
