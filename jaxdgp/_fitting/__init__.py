"""Checks the data, finds a start, and drives the chains. This is host code."""
