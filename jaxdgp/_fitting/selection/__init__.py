"""Judges the candidates on unseen rows, chooses among them, and calibrates the result."""
