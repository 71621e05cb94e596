"""A GP around the mean of small networks."""
