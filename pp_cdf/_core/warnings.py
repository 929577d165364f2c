"""Warnings, issued at the caller's line however deep they arise."""

import sys
import warnings
from collections.abc import Iterable
from types import FrameType


def warn(notes: Iterable[str], category: type[Warning] = UserWarning) -> None:
    """Issue each different note once."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pp_cdf."):
        frame, level = frame.f_back, level + 1
    for note in dict.fromkeys(notes):
        warnings.warn(note, category, stacklevel=level)


def inexact_note(model: str, mismatch: float) -> str:
    """The text of an InexactRelaxationWarning."""
    return (
        f"the {model} result is not a power flow: it misses the AC equations by up to "
        f'{mismatch:.3g} MVA. Use model="ac" for a dispatch that can be operated.'
    )
