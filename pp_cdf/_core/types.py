"""Type aliases shared by every stage."""

from typing import Any, TypeAlias, TypeVar

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: A pandapower net. It has no usable type information, and most stages must not import it.
Net: TypeAlias = Any

_Class = TypeVar("_Class", bound=type)


def public(cls: _Class) -> _Class:
    """Make pickles and tracebacks name a class as users do, wherever its code moves."""
    cls.__module__ = "pp_cdf"
    return cls
