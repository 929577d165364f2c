"""Power flows after many outages at once, and their slopes.

In reading order: `equations` states them, `jacobian` differentiates them, and `solver` solves them
from one factorisation. `slopes` and `factors` then say how a limit after an outage depends on the
base case: exactly, or by distribution factors.
"""
