"""Thin adapters from a Program to each solver. Each imports its solver when first used."""
