"""The time limit and Ctrl-C, which compiled solvers only notice when asked between iterations."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field


class OutOfTime(Exception):
    """The call's time limit has passed."""


@dataclass(eq=False)
class Clock:
    """Times the stages of one call and knows when it must end."""

    limit: float | None = None
    started: float = field(default_factory=time.perf_counter)
    timings: dict[str, float] = field(default_factory=dict)
    _interrupted: bool = False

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
        return self._interrupted or self.remaining <= 0

    def check(self) -> None:
        """Raise if the call must end."""
        if self._interrupted:
            raise KeyboardInterrupt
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
        """Hold Ctrl-C back until the solver has stopped: raised in a callback, it would be lost."""
        self.check()
        in_main = threading.current_thread() is threading.main_thread()
        if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: setattr(self, "_interrupted", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._interrupted:
            raise KeyboardInterrupt
