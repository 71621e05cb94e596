"""What every package shares: checks of arguments, the words that options take, and printing."""
