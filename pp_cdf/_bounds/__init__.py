"""What is proven: intervals on the variables, and the check of certificates from solvers."""
