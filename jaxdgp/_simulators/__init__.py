"""Makes one run of a user's simulator, wherever a worker is. Without JAX, it starts fast."""
