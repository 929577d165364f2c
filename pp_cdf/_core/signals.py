"""Exceptions from signal handlers, such as Ctrl-C or a caller's own timeout.

Python runs a handler inside whatever code it reaches next. In a solver's callback the exception
would be lost, and in a time step it would be taken for a fault of that step.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

#: The signals that programs handle to stop work or to time it. Each system has only some. Looking
#: at all that there are would take longer than a small net's solve.
_NAMES = ("INT", "TERM", "HUP", "QUIT", "BREAK", "ALRM", "VTALRM", "PROF", "XCPU", "USR1", "USR2")
_SIGNALS = tuple(getattr(signal, f"SIG{name}") for name in _NAMES if hasattr(signal, f"SIG{name}"))


@contextmanager
def watching_handlers(raised: list[BaseException], defer: bool) -> Iterator[None]:
    """Add what handlers raise to a list. With `defer`, it is raised at the end and not before."""
    in_main = threading.current_thread() is threading.main_thread()
    present = ((number, signal.getsignal(number)) for number in _SIGNALS if in_main)
    handlers: dict[int, Any] = {number: handler for number, handler in present if callable(handler)}

    def watched(number: int, frame: Any) -> None:
        try:
            handlers[number](number, frame)
        except BaseException as error:
            raised.append(error)
            if not defer:
                raise

    try:
        for number in handlers:
            signal.signal(number, watched)
        yield
    finally:
        for number, handler in handlers.items():
            if signal.getsignal(number) is watched:  # a handler may have installed another
                signal.signal(number, handler)
        if defer and raised:
            raise raised.pop(0)
