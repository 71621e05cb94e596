"""The report: one web page about a fit, for a reader who knows nothing of Gaussian processes."""

from jaxdgp._report.sections import page

__all__ = ["page"]
