"""The versions of pandapower that are supported, and the refusal of one that does not fit."""

from collections.abc import Iterator
from contextlib import contextmanager

import pandapower

#: As in setup.cfg.
SUPPORTED = ">=3.0, <3.6"


class UnfitPandapower(RuntimeError):
    """The installed pandapower has changed something internal that is needed."""


@contextmanager
def relying_on_internals(task: str, passing: tuple[type[Exception], ...] = ()) -> Iterator[None]:
    """Turn any error but those `passing` into one that names the versions."""
    try:
        yield
    except Exception as error:  # a changed function can fail in any way
        if isinstance(error, (UnfitPandapower, MemoryError, *passing)):
            raise
        raise UnfitPandapower(
            f"pp_cdf cannot {task} with the installed pandapower {pandapower.__version__} "
            f"({type(error).__name__}: {error}). It supports pandapower {SUPPORTED}: "
            f'pip install --upgrade "pandapower{SUPPORTED.replace(" ", "")}"'
        ) from None
