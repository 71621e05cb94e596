"""Markov chains for a model: their coordinates, their mass, their moves, and the sweep."""
