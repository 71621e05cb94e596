"""A smooth model around the fit of a cheaper simulator."""
