"""Which branches to open: a quick answer first, and then the proof over all choices."""
