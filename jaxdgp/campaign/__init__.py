"""Runs a simulator until a question is answered, on one machine or a cluster."""

from jaxdgp.campaign._run import run

__all__ = ["run"]
