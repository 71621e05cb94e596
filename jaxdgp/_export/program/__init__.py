"""Turns a JAX function into a small program that any language can run. It knows no model."""
