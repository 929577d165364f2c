"""Chunks of steps on an executor."""

import pickle
import threading
import uuid
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

from pp_cdf._core.executors import Pool, check_executor, failure_of
from pp_cdf._solvers.gurobi_licence import session
from pp_cdf._solvers.options import BadOption
from pp_cdf._studies.over_time.job import Job
from pp_cdf._studies.over_time.profiles import Profiles
from pp_cdf._studies.over_time.recording import Step

_LARGEST_CHUNK = 32
_JOBS_KEPT = 4
#: In a worker process: the jobs that it has been sent, by token. An executor gives a task no other
#: place to keep a converted net for the next task.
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


def spread(job: Job, profiles: Profiles, executor: Any) -> Iterator[tuple[int, Step]]:
    """Each step with its row, as its chunk finishes. The steps of a lost chunk are "not run"."""
    if job.request.run.solvers.gurobi_env is not None:
        raise ValueError("a gurobipy.Env cannot be sent to workers; pass its settings as a dict")
    check_executor(executor)
    pool = Pool(executor)
    workers = pool.workers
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
                chunk = profiles[first : first + size]
                running[pool.submit(_work, token, pickled if with_job else None, chunk)] = first
            for future in pool.ended(running):
                first = running.pop(future)
                steps = _outcome(future, min(size, len(profiles) - first))
                if steps is None:
                    waiting.appendleft((first, True))
                yield from enumerate(steps or (), first)
    finally:
        for future in running:
            future.cancel()


def _outcome(future: Future[list[Step] | None], count: int) -> list[Step] | None:
    error = failure_of(future)
    if error is None:
        return future.result()
    if isinstance(error, BadOption):  # it would end a serial run too
        raise error
    return [Step("not run", f"its worker was lost: {type(error).__name__}: {error}")] * count
