"""How far a round may go, and how dearly it prices the limits after outages."""

from dataclasses import dataclass, replace

#: The stiffness stands for the curvature that the rows lack. It is in the objective's unit, per
#: square of a typical change of a set point.
_FIRST_STIFFNESS, _LEAST_STIFFNESS = 1e-4, 1e-6
#: The stiffness falls by at most the first factor in a round. The second shortens a step.
_SOFTENING, _STIFFENING = 4.0, 16.0
#: The local solver is slow with a price on a limit's size of more than this many units.
PRICE_CAP = 100.0
#: The next unit is this share of the most that a limit was worth.
_UNIT_SHARE = 0.3
#: The last rounds keep this share of the last unforeseen excess away from the limits, but no
#: more than this share of their sizes.
_CAUTION, _MOST_BACKOFF = 0.5, 1e-3


@dataclass(frozen=True)
class Pace:
    """The settings of one round."""

    unit: float  # of the objective
    stiffness: float
    backoff: float = 0.0  # in each limit's size
    is_finishing: bool = False

    @classmethod
    def first(cls, scale: float) -> "Pace":
        """For an objective whose typical change is `scale`."""
        return cls(scale, _FIRST_STIFFNESS * scale)

    def with_curvature(self, curvature: float) -> "Pace":
        """The pace that suits the curvature found along the last step."""
        least = max(self.stiffness / _SOFTENING, _LEAST_STIFFNESS * self.unit)
        return Pace(self.unit, max(curvature, least))

    def with_worth(self, highest_worth: float, scale: float, dearest: float) -> "Pace":
        """The unit follows the shadow prices, until the dearest price fits under the cap."""
        unit = max(min(_UNIT_SHARE * highest_worth, dearest / PRICE_CAP), scale)
        return replace(self, unit=unit, stiffness=self.stiffness * max(unit / self.unit, 1))

    def with_penalty_curvature(self, curvature: float, dearest: float) -> "Pace":
        """Where limits give way, every penalty that a step did not foresee holds the next back."""
        paid_share = min(PRICE_CAP * self.unit / dearest, 1.0)
        return replace(self, stiffness=max(self.stiffness, paid_share * curvature))

    def after_harm(self) -> "Pace":
        """A shorter step, in place of one that has made things worse."""
        return replace(self, stiffness=self.stiffness * _STIFFENING)

    def finishing(self, unforeseen_excess: float) -> "Pace":
        """Short steps, whose rows hardly err, once the objective has nothing more to gain."""
        backoff = min(_CAUTION * unforeseen_excess, _MOST_BACKOFF)
        return Pace(self.unit, self.stiffness * _STIFFENING, backoff, is_finishing=True)
