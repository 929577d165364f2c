"""Exceptions from signal handlers, such as Ctrl-C or a caller's own timeout.

Python runs a handler inside whatever code it reaches next. In a solver's callback the exception
would be lost, and in a time step it would be taken for a fault of that step.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = tuple(signal.valid_signals())
# The public function makes an enum of each answer, which takes twenty times as long.
_handler_of = sys.modules.get("_signal", signal).getsignal


@contextmanager
def watching_handlers(raised: list[BaseException], defer: bool) -> Iterator[None]:
    """Add what handlers raise to a list. With `defer`, it is raised at the end and not before."""
    in_main = threading.current_thread() is threading.main_thread()
    present = ((number, _handler_of(number)) for number in _SIGNALS if in_main)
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
