"""The time limit and Ctrl-C, which compiled solvers only notice when asked between iterations."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from pp_cdf._core.signals import watching_handlers


class OutOfTime(Exception):
    """The call's time limit has passed."""


@dataclass(eq=False)
class Clock:
    """Times the stages of one call and knows when it must end."""

    limit: float | None = None
    started: float = field(default_factory=time.perf_counter)
    timings: dict[str, float] = field(default_factory=dict)
    _raised: list[BaseException] = field(default_factory=list)  # by signal handlers, in a solver

    def __reduce__(self) -> tuple[object, ...]:
        # A worker's counter has another origin, so it is sent the time that is left.
        return Clock, (None if self.limit is None else self.remaining,)

    @property
    def elapsed(self) -> float:
        """Seconds since the call began."""
        return time.perf_counter() - self.started

    @property
    def remaining(self) -> float:
        """Seconds until the limit."""
        return float("inf") if self.limit is None else self.limit - self.elapsed

    def should_stop(self) -> bool:
        """For a solver's callback."""
        return bool(self._raised) or self.remaining <= 0

    def check(self) -> None:
        """Raise if the call must end."""
        if self.remaining <= 0:
            raise OutOfTime(f"the time limit of {self.limit:g} s was reached")

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the time spent inside to `timings[name]`."""
        start = time.perf_counter()
        try:
            yield
        finally:
            self.timings[name] = self.timings.get(name, 0.0) + time.perf_counter() - start

    @contextmanager
    def deferring_interrupt(self) -> Iterator[None]:
        """Hold back what signal handlers raise until the solver has stopped."""
        self.check()
        with watching_handlers(self._raised, defer=True):
            yield
