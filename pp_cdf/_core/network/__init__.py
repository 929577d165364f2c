"""The problem and its solutions as frozen per-unit tables, free of any source or solver."""
