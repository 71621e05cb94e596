"""The parts that come with the package. Each is one file, and follows `jaxdgp._model.part`."""

from jaxdgp._model.parts.category_embedding import CategoryEmbedding
from jaxdgp._model.parts.constant_mean import ConstantMean
from jaxdgp._model.parts.envelope import Envelope
from jaxdgp._model.parts.fold import Fold
from jaxdgp._model.parts.gradient_noise import GradientNoise
from jaxdgp._model.parts.interactions import Interactions
from jaxdgp._model.parts.lengthscales import Lengthscales
from jaxdgp._model.parts.low_fidelity_input import LowFidelityInput
from jaxdgp._model.parts.low_fidelity_mean import LowFidelityMean
from jaxdgp._model.parts.mix import Mix
from jaxdgp._model.parts.network_mean import NetworkMean
from jaxdgp._model.parts.output_warp import OutputWarp
from jaxdgp._model.parts.polynomial_warp import PolynomialWarp
from jaxdgp._model.parts.quadratic_envelope import QuadraticEnvelope
from jaxdgp._model.parts.ridges import Ridges
from jaxdgp._model.parts.warp import Warp

__all__ = [
    "CategoryEmbedding",
    "ConstantMean",
    "Envelope",
    "Fold",
    "GradientNoise",
    "Interactions",
    "Lengthscales",
    "LowFidelityInput",
    "LowFidelityMean",
    "Mix",
    "NetworkMean",
    "OutputWarp",
    "PolynomialWarp",
    "QuadraticEnvelope",
    "Ridges",
    "Warp",
]
