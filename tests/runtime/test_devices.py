"""Several devices and several processes give what one device does, and a GPU can be lowered for."""

import json
import os
import re
import socket
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import on_devices
import problems
import pytest

import jaxdgp
from jaxdgp._common.vocabulary import CANDIDATES
from jaxdgp._fitting.candidates.deep import warped
from jaxdgp._fitting.candidates.networks import candidate as networks
from jaxdgp._runtime.programs import Executable, Specialization
from jaxdgp._sampler import sweep
from jaxdgp.vecchia._engine import for_a_fit

pytestmark = pytest.mark.slow
OUR_KERNEL = "jaxdgp_columns"  # It runs on the GPU, where it was built.


def launch(*arguments, devices=1):
    settings = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    settings |= {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, on_devices.__file__, *map(str, arguments)]
    return subprocess.Popen(
        command, env=settings, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finish(*processes):
    try:
        outputs = [process.communicate(timeout=400) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes), outputs
    return [(json.loads(re.search("RESULT (.*)", out)[1]), err) for out, err in outputs]


def test_two_chains_on_four_devices(tmp_path):
    ((values, _),) = finish(launch(tmp_path / "model.npz", devices=4))
    np.testing.assert_allclose(values, on_devices.results(None, 2)[1], rtol=1e-6)


def test_one_chain_in_two_processes_of_which_one_prints_and_writes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    first, second = finish(*(launch(tmp_path / f"{rank}.npz", port, rank) for rank in (0, 1)))
    assert first[0] == second[0]
    np.testing.assert_allclose(first[0], on_devices.results(None, 1)[1], rtol=1e-6)
    assert "sampling" in first[1]
    assert "sampling" not in second[1]
    assert [path.name for path in tmp_path.iterdir()] == ["0.npz"]


def lowered_for_cuda(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    on_leaves = jax.jit(lambda *own: jax.tree.leaves(function(*structure.unflatten(own))))
    ours = [jax.export.DisabledSafetyCheck.custom_call(OUR_KERNEL)]
    exported = jax.export.export(on_leaves, platforms=["cuda"], disabled_checks=ours)
    return exported(*leaves).mlir_module()


@pytest.mark.parametrize(("name", "backend"), [("deep", "xla"), ("ess", "native")])
def test_the_sweep_lowers_for_cuda_with_no_call_to_the_host(fits, monkeypatch, name, backend):
    """Even a fit that was made natively, on the CPU of a machine that has a GPU."""
    state = fits(name)._state
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    model = replace(state.model, engine=for_a_fit(backend))

    def advance(chain, data):
        return sweep.advance(model, chain, jax.random.key(0), data, (0, 2), 0.1)

    program = lowered_for_cuda(advance, state.chains[0], state.data)
    targets = set(re.findall(r"custom_call @(\w+)", program)) - {OUR_KERNEL}
    assert "stablehlo.while" in program
    assert all(target.startswith("cu") for target in targets), targets


def test_every_program_of_a_default_fit_lowers_for_cuda_with_no_call_to_the_host(monkeypatch):
    calls, executable = {}, Specialization.executable

    def recording(program):
        run, results = executable(program)

        def call(*leaves):
            calls.setdefault((program.function, program.static), (program, leaves))
            return run(*leaves)

        return Executable(call, results)

    monkeypatch.setattr(Specialization, "executable", recording)
    monkeypatch.setattr(networks, "_STEPS", [80] * len(networks._STEPS))
    monkeypatch.setattr(warped, "_FEWEST_ROWS", 1)
    y = np.maximum(problems.NOISY, 95)
    posterior = jaxdgp.fit(
        problems.X, y, limits=(95, None), backend="xla", candidates=CANDIDATES, sweeps=8
    )
    posterior.predict_mean(problems.X_NEW)
    assert {name.split()[0] for name in posterior.candidates().candidate} == set(CANDIDATES)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    for (function, _), (program, leaves) in calls.items():
        lowered = lowered_for_cuda(program.traced, *leaves)
        targets = set(re.findall(r"custom_call @(\w+)", lowered))
        assert all(target.startswith("cu") for target in targets), (function, targets)
    assert len(calls) > 2 * len(CANDIDATES)
    jax.clear_caches()  # What was traced for a GPU must not serve the other tests.
