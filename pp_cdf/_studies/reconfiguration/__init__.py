"""Which switches to open, and which lines to take out or to build."""
