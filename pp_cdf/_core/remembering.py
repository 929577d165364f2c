"""What an immutable object has worked out about itself, and keeps for as long as it lives."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Remembering:
    """A base for frozen dataclasses. Like `cached_property`, but with a key.

    What is remembered is no field, and does not go into a copy or a pickle.
    """

    __slots__ = ("_remembered",)
    _remembered: dict[tuple[Hashable, ...], Any]

    def remembered(
        self, key: tuple[Hashable, ...], work_out: Callable[[], T], only_latest: bool = False
    ) -> T:
        """The value for a key, which is worked out at the first call. A key starts with a name.

        With `only_latest`, it takes the place of any other value of that name.
        """
        try:
            known = self._remembered
        except AttributeError:
            object.__setattr__(self, "_remembered", known := {})
        if (value := known.get(key)) is None:
            for other in [old for old in list(known) if only_latest and old[0] == key[0]]:
                known.pop(other, None)
            known[key] = value = work_out()
        return value

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)
