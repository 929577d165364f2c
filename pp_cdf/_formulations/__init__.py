"""From a Network to a Program, and from its Solution back to a Point. No solver is imported."""
