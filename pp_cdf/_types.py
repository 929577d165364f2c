"""Type aliases shared by every stage."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: A pandapower net. It has no usable type information, and most stages must not import it.
Net: TypeAlias = Any
