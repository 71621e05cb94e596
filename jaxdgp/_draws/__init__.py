"""The kept draws, and what they answer: predictions, paths, diagnostics and storage."""
