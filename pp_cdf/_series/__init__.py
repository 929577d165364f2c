"""Optimisation over profiles: independent steps, and steps coupled by storage and ramps."""
