"""The power flows after outages, and how they depend on the set points."""
