"""What the studies over time share: profiles, each step's problem, and the record of results."""
