"""What every stage shares: the problem, its solution, the standard form, errors and results."""
