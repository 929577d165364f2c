"""The pandapower adapter: from a net to a Network, and from a Point to result tables."""
