"""Saved posteriors and checkpoints: their format, its older versions, and safe writing."""
