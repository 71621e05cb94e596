"""The parts that come with the package. Each is one file, and follows `jaxdgp._model.part`."""

from jaxdgp._model.parts.bend import Bend
from jaxdgp._model.parts.cheap_link import CheapLink
from jaxdgp._model.parts.cheap_mean import CheapMean
from jaxdgp._model.parts.envelope import Envelope
from jaxdgp._model.parts.level import Level
from jaxdgp._model.parts.likeness import Likeness
from jaxdgp._model.parts.mix import Mix
from jaxdgp._model.parts.network_mean import NetworkMean
from jaxdgp._model.parts.ridges import Ridges
from jaxdgp._model.parts.skew import Skew
from jaxdgp._model.parts.slope_noise import SlopeNoise
from jaxdgp._model.parts.stretch import Stretch
from jaxdgp._model.parts.swell import Swell
from jaxdgp._model.parts.warp import Warp

__all__ = [
    "Bend",
    "CheapLink",
    "CheapMean",
    "Envelope",
    "Level",
    "Likeness",
    "Mix",
    "NetworkMean",
    "Ridges",
    "Skew",
    "SlopeNoise",
    "Stretch",
    "Swell",
    "Warp",
]
