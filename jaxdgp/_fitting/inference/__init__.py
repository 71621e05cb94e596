"""Finds modes and runs chains, for any candidate."""
