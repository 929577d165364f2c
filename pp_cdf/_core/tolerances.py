"""The tolerances, each with its unit and its reason.

A "size" is a limit's own magnitude (`Network.limit_size`). A "typical flow" is
`Network.power_scale`, and a "typical cost" is `objective_scale`. Solvers work in these units.
Numbers that only tune the speed of one method stand beside that method.
"""

# Arithmetic

#: A divisor is kept at least this large, where zero is possible and any huge quotient will do.
TINY = 1e-30
#: Relative: what a few floating-point operations can leave over.
ROUNDING = 1e-12
#: Relative: two numbers from the input are the same, or a term is too small to state.
NEGLIGIBLE = 1e-9

# What the solvers deliver, in typical flows or typical costs

#: The local solver meets its equations, and its optimum, to this.
LOCAL_ACCURACY = 1e-8
#: A conic solver does so to this. A smaller gap, or a smaller gain, means nothing.
CONIC_ACCURACY = 1e-6

# Judging an answer

#: Share of a bus's own flows: a point is a power flow if no balance is off by more.
POWER_FLOW_ERROR = 1e-5
#: Share of a limit's size: an AC answer keeps a limit that it exceeds by no more.
LIMIT_EXCESS = 1e-7
#: The same after an outage, where a power flow's error adds to that of the answer.
LIMIT_EXCESS_AFTER_OUTAGE = 2e-6
#: The same for the answer of a convex model, whose cones are met less closely than its rows.
LIMIT_EXCESS_IF_CONIC = 1e-4
#: Share of a limit's size: this is added to what a point needs, so that a limit which is widened
#: to it leaves the solvers an interior.
WIDENING_MARGIN = 1e-4

# Proofs

#: Relative: what floating point can lose in one sum. A proof leaves this much room for it.
LAST_DIGITS = 1e-14
#: Typical values: over a wider range, an envelope says nothing and would only spoil the scaling.
WIDEST_RANGE = 1e3
#: Typical values: the room between an envelope and what it encloses. An interior point method
#: needs some, even where the intervals have closed.
ENVELOPE_ROOM = 1e-7

# Physics

#: Voltage drop in pu at a typical flow: over a smaller impedance, the voltages no longer resolve
#: the flow, so it gets variables of its own.
STIFF_IMPEDANCE = 1e-6
