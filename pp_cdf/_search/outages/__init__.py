"""A dispatch that is secure: screen every outage, state the worst, and repeat.

An outage enters the problem only once its power flow breaks or nears a limit: as a linear row for
that limit in "ac" and "dc", and as a copy of the grid in the other models. In reading order:

- `secured`: what every method returns. `screening`: the power flows after all outages.
- `linearised`: the rounds of "ac" and "dc". In each, `watching` chooses the limits, `rows`
  linearises them, `master` states the problem, and `master_solver` solves it at the step length
  and prices of `pace`.
- `proof` and `bound`: the lower bound of "ac", from a relaxation with a copy of the grid for each
  outage that binds. `overloads` finds further outages for that relaxation.
- `stacking`: the rounds of "cdf", "soc" and "df".
- `positions`: the search for tap positions, which runs either kind of rounds for each choice.
- `moves`: the smallest corrective moves, for the report.
"""
