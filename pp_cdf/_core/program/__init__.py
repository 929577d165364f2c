"""The standard form in which formulations hand a problem to solvers."""
