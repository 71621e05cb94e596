"""Shares out a table's outputs among models."""
