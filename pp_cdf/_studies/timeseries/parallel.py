"""Chunks of steps on a `concurrent.futures` executor or a Dask client, which do the scheduling."""

import pickle
import threading
import uuid
from collections import deque
from collections.abc import Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Future,
    TimeoutError,
    wait,
)
from typing import Any

from pp_cdf._solvers.gurobi_licence import session
from pp_cdf._solvers.options import BadOption
from pp_cdf._studies.series.profiles import Profiles
from pp_cdf._studies.series.recording import Step
from pp_cdf._studies.timeseries.job import Job

_LARGEST_CHUNK = 32
_JOBS_KEPT = 4
#: In a worker: the jobs that it has been sent, by token.
_jobs: dict[str, Job] = {}
_jobs_lock = threading.Lock()


def _work(token: str, pickled_job: bytes | None, chunk: Profiles) -> list[Step] | None:
    """Runs in a worker. None asks for the job, which this worker has not been sent yet."""
    with _jobs_lock:
        if token not in _jobs and pickled_job is not None:
            _jobs[token] = pickle.loads(pickled_job)
            if len(_jobs) > _JOBS_KEPT:
                del _jobs[next(iter(_jobs))]
        job = _jobs.get(token)
    with session():
        return None if job is None else list(job.steps(chunk))


def _pool(executor: Any) -> tuple[Any, int]:
    """Something with `submit` that returns standard futures, and how many tasks it runs at once."""
    if hasattr(executor, "get_executor"):
        if executor.status != "running":
            raise ValueError(f"executor: the Dask client is {executor.status}")
        return executor.get_executor(pure=False), max(sum(executor.nthreads().values()), 1)
    if not hasattr(executor, "submit"):
        raise ValueError(
            "executor must be a concurrent.futures.Executor or a dask.distributed.Client"
        )
    return executor, getattr(executor, "_max_workers", 8)


def spread(job: Job, profiles: Profiles, executor: Any) -> Iterator[tuple[int, Step]]:
    """Each step with its row, as its chunk finishes. The steps of a lost chunk are "not run"."""
    if job.request.run.solvers.gurobi_env is not None:
        raise ValueError("a gurobipy.Env cannot be sent to workers; pass its settings as a dict")
    pool, workers = _pool(executor)
    token, pickled = uuid.uuid4().hex, pickle.dumps(job)
    size = min(max(len(profiles) // (4 * workers), 1), _LARGEST_CHUNK)
    # Executors do not say which worker takes a task, so the first chunks carry the job and any
    # worker that still lacks it asks.
    waiting = deque((first, k < workers) for k, first in enumerate(range(0, len(profiles), size)))
    running: dict[Future[list[Step] | None], int] = {}
    try:
        while waiting or running:
            while waiting and len(running) < 2 * workers:
                first, with_job = waiting.popleft()
                running[
                    _submit(
                        pool, token, pickled if with_job else None, profiles[first : first + size]
                    )
                ] = first
            # `wait` never reports a future that the executor's shutdown has cancelled.
            wait(running, timeout=0.2, return_when=FIRST_COMPLETED)
            is_gone = getattr(executor, "status", "running") in ("closing", "closed")
            for future in [future for future in running if is_gone or future.done()]:
                first = running.pop(future)
                steps = _outcome(future, min(size, len(profiles) - first))
                if steps is None:
                    waiting.appendleft((first, True))
                yield from enumerate(steps or (), first)
    finally:
        for future in running:
            future.cancel()


def _submit(pool: Any, *arguments: Any) -> Future[list[Step] | None]:
    try:
        return pool.submit(_work, *arguments)
    except Exception as error:  # each kind of pool has its own for being broken or shut down
        failed: Future[list[Step] | None] = Future()
        failed.set_exception(BrokenExecutor(error))
        return failed


def _outcome(future: Future[list[Step] | None], count: int) -> list[Step] | None:
    try:
        error = future.exception(timeout=0)
    except (CancelledError, TimeoutError) as stop:
        error = stop
    if error is None:
        return future.result()
    if isinstance(error, BadOption):  # it would end a serial run too
        raise error
    return [Step("not run", f"its worker was lost: {type(error).__name__}: {error}")] * count
