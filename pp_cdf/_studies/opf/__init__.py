"""One optimal power flow. The other studies build on it."""
