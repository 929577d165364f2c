"""A reactor that thyristors switch, beside a capacitor, as in an `svc` and a `tcsc`."""

from dataclasses import dataclass

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.limits import LOWER, UPPER, Limits
from pp_cdf._core.sheet import Sheet
from pp_cdf._core.types import Array

ANGLE = "thyristor_firing_angle_degree"
#: The columns of the angle's range, what an empty cell stands for, and which side each bounds.
RANGE = (("min_angle_degree", 90.0, LOWER), ("max_angle_degree", 180.0, UPPER))
#: The bisection for an angle: its start and first step in degrees, and its number of steps.
_START, _FIRST_STEP, _HALVINGS = 135.0, 3600.0, 50
#: Degrees: the susceptance is flat at 180, so its slope is taken at least this far from there.
_DEGREES_OF_SLOPE = 5.0


@dataclass(frozen=True, eq=False)
class Thyristors:
    """The elements of one table. Their susceptance is in siemens, and positive if inductive."""

    sheet: Sheet

    @property
    def regulates(self) -> Array:
        """Which elements hold their set point. The others keep their angle."""
        return self.sheet.flags("controllable", True)

    def susceptance(self, degrees: Array) -> Array:
        """`B = (2 pi - 2 a + sin 2a) / (pi x_l) + 1 / x_c`, which falls as the angle a rises."""
        angle, number = np.radians(degrees), self.sheet.numbers
        with np.errstate(divide="ignore", invalid="ignore"):
            reactor = (2 * (np.pi - angle) + np.sin(2 * angle)) / (np.pi * number("x_l_ohm"))
            return np.asarray(reactor + 1 / number("x_cvar_ohm"))

    def angle(self, susceptance: Array) -> Array:
        """The angle that gives a susceptance. As in runpp, it may lie outside 90 to 180 degrees."""
        middle, half = np.full(len(susceptance), _START), _FIRST_STEP
        for _ in range(_HALVINGS):
            middle, half = middle + half * np.sign(self.susceptance(middle) - susceptance), half / 2
        return middle

    def reported_angle(self, susceptance: Array) -> Array:
        """The angle for a result table; NaN where the susceptance is NaN."""
        stays = ~self.regulates & ~np.isnan(susceptance)
        return np.where(stays, self.sheet.numbers(ANGLE), self.angle(susceptance))

    def limits(
        self, quantity: Quantity, rows: Array, gain: Array, offset: Array | float = 0.0
    ) -> list[Limits]:
        """The angle's range as limits on `quantity = gain B + offset`, where there is a row."""
        limits = []
        for column, default, side in RANGE:
            stated = self.sheet.numbers(column, default)
            scale = 1 / (gain * self.slope(stated))
            of_side = Limits.of(
                row=rows,
                quantity=quantity,
                side=side * np.sign(np.nan_to_num(scale)),
                bound=gain * self.susceptance(stated) + offset,
                kind="power",
                table=self.sheet.name,
                element=np.arange(len(rows)),
                column=column,
                stated=stated,
                scale=scale,
            )
            limits.append(of_side[(rows >= 0) & np.isfinite(stated)])
        return limits

    def slope(self, degrees: Array) -> Array:
        """The change of the susceptance per degree, which is kept from vanishing at 180."""
        away = np.maximum(np.abs(np.sin(np.radians(degrees))), np.radians(_DEGREES_OF_SLOPE))
        return -4 * away**2 / (180 * self.sheet.numbers("x_l_ohm"))

    def exact_angles(self, element: Array, stated: Array, by_slope: Array) -> Array:
        """The angles that violated limits need, from the linear estimates `by_slope`."""
        chosen = Thyristors(Sheet(self.sheet.name, self.sheet.frame.iloc[element], []))
        return chosen.angle(chosen.susceptance(stated) + chosen.slope(stated) * (by_slope - stated))
