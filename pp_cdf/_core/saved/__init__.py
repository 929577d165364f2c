"""Results over time as a folder of tables."""
