"""The report: one web page about a fit, for a reader who knows nothing of Gaussian processes."""

from jaxdgp._report.page import write

__all__ = ["write"]
