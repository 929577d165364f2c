"""Time steps that stored energy and ramps tie together."""
