"""What the answers share: constraints, the designs that are allowed, and one search among them."""
