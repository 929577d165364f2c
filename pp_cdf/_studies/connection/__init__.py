"""How much can be connected, and what a grid can offer at its connection point."""
