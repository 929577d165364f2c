"""From a Network to its answer, or to the reason why there is none.

A relaxation holds every power flow within the limits, so its optimum is a lower bound. A local
solve from there gives the answer. The gap closes as the relaxation is tightened. In reading order:

- `run`: the settings of a call, its `Answer`, and the ways in which it fails.
- `optimise`: a whole solve. `unconstrained` is its shortcut where no limit binds.
- `continuous`: the relaxation, and the optimum from it by the solves of `local` and `pieces`.
  `checks` decides whether a point can be trusted.
- `tree`: branch and bound. `positions`, `rounding` and `directions` choose taps and directions.
- `caps`: the default bound. `gap` raises it to a target by a tree search over `regions`, with the
  cuts of `feeder_cuts` and `parts`. `soundness` withdraws a bound that an answer contradicts.
- `soft`, `violations`, `rescue` and `explain`: what is done when the limits cannot be kept.
- `outages`, `switching` and `capacity`: the searches of single studies.
"""
