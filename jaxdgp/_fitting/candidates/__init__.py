"""The candidates that come with the package. Each follows `jaxdgp._fitting.candidate`."""

from jaxdgp._fitting.candidates.additive import Additive
from jaxdgp._fitting.candidates.censored import Censored
from jaxdgp._fitting.candidates.classifier import Probit as Probit
from jaxdgp._fitting.candidates.deep.candidate import Deep
from jaxdgp._fitting.candidates.deep.published import Published
from jaxdgp._fitting.candidates.deep.warped import Warped
from jaxdgp._fitting.candidates.fidelities.candidate import MultiFidelity
from jaxdgp._fitting.candidates.gradients.candidate import GradientEnhanced
from jaxdgp._fitting.candidates.networks.candidate import Networks
from jaxdgp._fitting.candidates.plain import Plain
from jaxdgp._fitting.candidates.scaled_vecchia import ScaledVecchia
from jaxdgp._fitting.candidates.smooth import Smooth
from jaxdgp._fitting.candidates.varying_noise import VaryingNoise

BUILT_IN = (
    Plain,
    Smooth,
    Censored,
    Additive,
    GradientEnhanced,
    MultiFidelity,
    Warped,
    Deep,
    VaryingNoise,
    Networks,
    Published,
    ScaledVecchia,
)
