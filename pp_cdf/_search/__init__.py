"""From a Network to its answer, or to the reason why there is none."""
