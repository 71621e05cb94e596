"""The user's runs: their columns, their checks, and the coded rows that the model sees."""
