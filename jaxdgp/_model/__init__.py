"""A stack of layers, their priors, and the Gibbs sweep."""
