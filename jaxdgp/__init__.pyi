from . import analysis as analysis
from . import campaign as campaign
from . import design as design
from . import distributions as distributions
from . import functions as functions
from . import infer as infer
from . import kernels as kernels
from . import mcmc as mcmc
from . import metrics as metrics
from . import plot as plot
from . import sklearn as sklearn
from . import vecchia as vecchia
from ._fit import fit as fit
from ._posterior import Posterior as Posterior
from ._posterior import load as load
from ._prediction.result import Prediction as Prediction
from ._runtime.cache import enable_cache as enable_cache
from .vecchia._library import backend as backend

__version__: str
