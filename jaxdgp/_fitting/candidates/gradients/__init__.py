"""A smooth model that learns from derivatives too."""
