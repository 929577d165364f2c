"""Stand-ins for pandapower's `runpm*` functions, with the same inputs and without Julia."""
