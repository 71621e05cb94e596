"""What a fit says of itself: its verdict, its description and its chains' diagnostics."""
