import numpy as np
import numpyro.distributions as dist
import pytest

from jaxdgp._model.priors import FAMILIES, Prior


@pytest.mark.parametrize("family", FAMILIES)
def test_the_density_of_a_logarithm_is_numpyros(family):
    parameters, values = (1.7, 0.6)[: len(FAMILIES[family])], np.array([1e-3, 0.4, 25])
    expected = getattr(dist, family)(*parameters).log_prob(values) + np.log(values)
    assert float(Prior(family, parameters).of_log(values)) == pytest.approx(
        float(expected.sum()), rel=1e-12
    )
