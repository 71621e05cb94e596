"""New points through the layers: moments, paths, gradients and variance reduction."""

from jaxdgp._prediction.result import Prediction

__all__ = ["Prediction"]
