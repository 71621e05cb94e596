"""Run by test_devices, as one process with several devices or as one of two processes."""

import json
import sys

import jax
import jaxlib._jax

if __name__ == "__main__" and len(sys.argv) > 2:
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    # Gloo would listen on the host's name, and JAX has no setting that keeps it to loopback.
    gloo = jaxlib._jax.make_gloo_tcp_collectives
    jaxlib._jax.make_gloo_tcp_collectives = lambda **kwargs: gloo(**kwargs, hostname="127.0.0.1")
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)

import problems

# The nugget keeps the covariances well conditioned, so that rounding errors stay small.
SHORT = {"sweeps": 4, "burn": 2, "thin": 1, "nugget": 1e-2}


def results(devices, chains):
    posterior = problems.fit("auto", devices=devices, **SHORT, chains=chains)
    prediction = posterior.predict(problems.X_NEW, devices=devices)
    likelihoods = [float(draw.log_likelihood) for draw in posterior._run.pooled]
    return posterior, [*likelihoods, *prediction.mean, *prediction.std]


def check_parallel_slice_chains():
    import numpy as np
    import test_numpyro as cases

    def chains(method):
        with jax.enable_x64():
            kernel = cases.EllipticalSlice(cases.poisson)
            return cases.run(kernel, 0.7, draws=5, num_chains=2, chain_method=method)["f"]

    np.testing.assert_allclose(chains("parallel"), chains("sequential"), rtol=1e-6)


if __name__ == "__main__":
    if len(sys.argv) == 2:
        check_parallel_slice_chains()
    sys.stderr.isatty = lambda: True
    posterior, values = results(jax.devices(), 2 if len(sys.argv) == 2 else 1)
    posterior.save(sys.argv[1])
    print("\nRESULT", json.dumps(values))
