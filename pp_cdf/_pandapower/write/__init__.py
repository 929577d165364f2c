"""From a Point to a net's result tables, and from limits to the user's cells."""
