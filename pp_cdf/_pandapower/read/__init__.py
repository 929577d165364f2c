"""From a net to a Network."""
