"""The statistical model: its parts, latent layers, priors and likelihood, as pure functions."""
