"""From PowerModels data to a Network."""
