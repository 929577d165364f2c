"""The input and output of `pp-cdf`. Nothing heavy is imported before it is needed."""
