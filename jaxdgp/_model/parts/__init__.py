"""The parts that come with the package. Each is one file, and follows `jaxdgp._model.part`."""

from jaxdgp._model.parts.envelope import Envelope
from jaxdgp._model.parts.mix import Mix
from jaxdgp._model.parts.warp import Warp

__all__ = ["Envelope", "Mix", "Warp"]
