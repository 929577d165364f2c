"""Progress bars, which by default appear only where a person can watch them."""

import sys


def shows_progress(asked: bool | None) -> bool:
    """What the caller asked for, or else whether the output is a terminal or a notebook."""
    if asked is not None:
        return bool(asked)
    return _is_terminal() or _is_notebook()


def _is_terminal() -> bool:
    is_a_tty = getattr(sys.stderr, "isatty", None)  # a windowed program has no standard error
    return bool(is_a_tty and is_a_tty())


def _is_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
