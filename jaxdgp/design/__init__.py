"""The next runs to make. `suggest` finds them within bounds.

The criteria score a list of your own: ``criterion(posterior, candidates, ...)``.
``candidates`` is (r, d), like the points of `Posterior.predict`. Each criterion is averaged over
the draws. A run that was already made has no worth, unless the simulator is noisy.
"""

from jaxdgp.design._criteria import alc, batch, entropy, expected_improvement, imse
from jaxdgp.design._suggest import suggest

__all__ = ["alc", "batch", "entropy", "expected_improvement", "imse", "suggest"]
