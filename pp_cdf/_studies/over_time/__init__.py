"""Optimisation over time: profiles, independent steps, and steps that storage couples."""
