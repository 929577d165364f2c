"""What devices do that is not linear: `output = factor * curve(input)`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from pp_cdf._core.network.curves import Curve
from pp_cdf._core.network.expressions import Expressions, Values
from pp_cdf._core.types import Array

#: A polyline is this close to the bent curve that it stands for.
_RESOLUTION = 3e-6


@dataclass(frozen=True, eq=False)
class Laws:
    """Each output is a power. An input is one quantity of one row, times a number."""

    output: Expressions = field(default_factory=Expressions)
    factor: Expressions = field(default_factory=Expressions)
    input: Expressions = field(default_factory=Expressions)
    #: Per law: its curve, or None for the input itself.
    curve: Array = field(default_factory=lambda: np.zeros(0, object))
    #: Per law: the bus whose balance is off if the law is.
    bus: Array = field(default_factory=lambda: np.zeros(0, int))

    def __len__(self) -> int:
        return len(self.bus)

    @classmethod
    def join(cls, parts: Sequence["Laws"]) -> "Laws":
        """All laws of the parts, in order."""
        if not (parts := [part for part in parts if len(part)]):
            return NO_LAWS
        return cls(
            Expressions.join(part.output for part in parts),
            Expressions.join(part.factor for part in parts),
            Expressions.join(part.input for part in parts),
            np.concatenate([part.curve for part in parts]),
            np.concatenate([part.bus for part in parts]),
        )

    @property
    def expressions(self) -> tuple[Expressions, Expressions, Expressions]:
        """The outputs, the factors and the inputs."""
        return self.output, self.factor, self.input

    def renumbered(self, change: Callable[[Expressions], Expressions], bus: Array) -> "Laws":
        """The same laws in the rows of another network."""
        if not len(self):
            return self
        return Laws(change(self.output), change(self.factor), change(self.input), self.curve, bus)

    def among(self, kept: Array) -> "Laws":
        """Those where a mask is true."""
        output, factor, inputs = (part.among(kept) for part in self.expressions)
        return Laws(output, factor, inputs, self.curve[kept], self.bus[kept])

    def by_curve(self) -> Iterator[tuple[Curve, Array]]:
        """Each curve, and the laws that have it."""
        for curve in dict.fromkeys(self.curve.tolist()):
            if curve is not None:
                yield curve, np.flatnonzero(self.curve == curve)

    def on_curves(self, inputs: Array, derivative: int = 0) -> Array:
        """`curve(input)`, or its slope. The inputs may have a column for each of several cases."""
        values = np.ones(inputs.shape) if derivative else inputs.copy()
        for curve, laws in self.by_curve():
            values[laws] = curve.function(inputs[laws], derivative)
        return values

    def errors(self, values: Values) -> Array:
        """By how much each output is off its law, beyond what its curve can resolve."""
        output, factor, inputs = (part.value(values) for part in self.expressions)
        error = np.abs(output - factor * self.on_curves(inputs))
        for _, laws in self.by_curve():
            error[laws] -= _RESOLUTION * np.abs(factor[laws])
        return np.asarray(error.clip(min=0))


NO_LAWS = Laws()
