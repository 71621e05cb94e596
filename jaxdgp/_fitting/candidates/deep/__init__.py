"""Models with latent GPs: our deep GP, and the one of the paper."""
