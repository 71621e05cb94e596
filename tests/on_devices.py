"""Run by test_devices, as one process with several devices or as one of two processes."""

import json
import sys
from unittest import mock

import jax
import jaxlib._jax
import numpy as np

if __name__ == "__main__" and len(sys.argv) > 2:
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    # Gloo would listen on the host's name, and JAX has no setting that keeps it to loopback.
    gloo = jaxlib._jax.make_gloo_tcp_collectives
    jaxlib._jax.make_gloo_tcp_collectives = lambda **kwargs: gloo(**kwargs, hostname="127.0.0.1")
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)

import problems

import jaxdgp
from jaxdgp._fitting.inference import objective
from jaxdgp._runtime import devices as runtime

# The nugget keeps the covariances well conditioned, so that rounding errors stay small.
SHORT = {"sweeps": 4, "burn": 2, "thin": 1, "nugget": 1e-2}


def results(devices, chains):
    posterior = problems.fit("auto", devices=devices, **SHORT, chains=chains)
    prediction = posterior.predict(problems.X_NEW, devices=devices)
    likelihoods = [float(draw.log_likelihood) for draw in posterior._state.pooled]
    return posterior, [*likelihoods, *prediction.mean, *prediction.std]


def assert_close(first, second, share):
    """The means and standard deviations agree to this share of a standard deviation."""
    assert np.abs((first.mean - second.mean) / second.std).max() < share
    assert np.abs(first.std / second.std - 1).max() < share


def check_the_sharded_start():
    alone = problems.fit("map").predict(problems.X_NEW)
    with mock.patch.object(objective, "SHARED_ROWS", 0):
        shared = problems.fit("map", devices=jax.devices()).predict(problems.X_NEW)
    assert_close(shared, alone, 1e-3)


def check_a_tiny_nugget():
    """A chain magnifies rounding, which a nugget of 1e-10 makes 1e8 times as large as above."""
    options = SHORT | {"nugget": 1e-10}
    alone = problems.fit("auto", **options)
    shared = problems.fit("auto", devices=jax.devices(), **options)
    expected = alone.predict(problems.X_NEW)
    assert_close(alone.predict(problems.X_NEW, devices=jax.devices()), expected, 1e-5)
    assert_close(shared.predict(problems.X_NEW), expected, 1e-2)


def check_that_all_work_goes_to_the_chosen_device():
    chosen, used, fetch = jax.devices()[1], set(), runtime._local

    def spy(arrays):
        used.update(jax.tree.leaves(arrays)[0].devices())
        return fetch(arrays)

    options = {"layers": 1, "method": "ess", "chains": 2, "sweeps": 30, "prescale": True}
    with mock.patch.object(runtime, "_local", spy):
        jaxdgp.fit(problems.X, problems.Y, devices=[chosen], **options)
        with jax.default_device(chosen):
            jaxdgp.fit(problems.X, problems.Y, **options)
    assert used == {chosen}


def check_parallel_slice_chains():
    import test_numpyro as cases

    def chains(method):
        with jax.enable_x64():
            kernel = cases.EllipticalSlice(cases.poisson)
            return cases.run(kernel, 0.7, draws=5, num_chains=2, chain_method=method)["f"]

    np.testing.assert_allclose(chains("parallel"), chains("sequential"), rtol=1e-6)


if __name__ == "__main__":
    if len(sys.argv) == 2:
        check_parallel_slice_chains()
        check_the_sharded_start()
        check_a_tiny_nugget()
        check_that_all_work_goes_to_the_chosen_device()
    sys.stderr.isatty = lambda: True
    posterior, values = results(jax.devices(), 2 if len(sys.argv) == 2 else 1)
    posterior.save(sys.argv[1])
    print("\nRESULT", json.dumps(values))
