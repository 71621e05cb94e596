"""`fit`, the one call that most users need."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any

from jaxdgp._devices import Devices, in_float64
from jaxdgp._fitting import begin, driver, transplant
from jaxdgp._fitting.checkpoint import Checkpoint, origin
from jaxdgp._fitting.progress import bar as progress_bar
from jaxdgp._model.state import replace
from jaxdgp._posterior import Posterior


@in_float64
def fit(
    x: Any,
    y: Any,
    *,
    layers: int = 2,
    nodes: int | None = None,
    kernel: str = "matern52",
    m: int | None = 25,
    nugget: float | str = "estimate",
    noise: Any = None,
    method: str = "auto",
    mean: str | None = None,
    amplitude: float | None = None,
    envelope: bool | None = None,
    priors: Mapping[str, Any] | None = None,
    sweeps: int | None = None,
    burn: int | None = None,
    thin: int | None = None,
    chains: int | None = None,
    recondition: bool = True,
    prescale: bool = False,
    calibrate: bool | None = None,
    start: Posterior | None = None,
    checkpoint: str | os.PathLike | None = None,
    backend: str = "auto",
    devices: Any = None,
    seed: int = 0,
    progress: bool = True,
) -> Posterior:
    """Fits a Vecchia-approximated deep Gaussian process, in float64.

    Args:
        x: (n, d) or (n,), in any units: an array, a list, or a pandas or polars frame.
        y: (n,), or (n, q) for outputs that share the warp.
        layers: 1 is a plain GP with one lengthscale per input.
        nodes: The width of the latent layers. By default, the number of inputs.
        kernel: ``"matern12"``, ``"matern32"``, ``"matern52"`` or ``"squared_exponential"``.
        m: The size of the conditioning sets. None is the exact, dense model.
        nugget: The noise variance as a share of the scale: ``"estimate"``, ``"varying"`` over the
            inputs, or a number, such as 1e-8 for a deterministic simulator.
        noise: In place of a nugget, each run's known noise variance, in ``y``'s units squared.
        method: ``"auto"``; ``"ess"``, the published model and sampler; or with ``layers=1``,
            ``"map"``, the scaled Vecchia GP.
        mean: The latent layers' prior mean: ``"warp"`` (the default for auto), ``"identity"``,
            or ``"zero"`` (the default for ess).
        amplitude: Fixes how far the latent nodes stray from that mean. 0 is a purely per-axis warp.
        envelope: Whether the size of the response's variation may change over the inputs. By
            default it may, for auto with latent layers.
        priors: For ``"theta"``, ``"latent_theta"``, ``"nugget"``, ``"amplitude"`` or ``"scale"``:
            a gamma's (shape, rate), or a NumPyro distribution. The scale's is an inverse gamma.
        sweeps, burn, thin, chains: ``sweeps`` counts the burn-in too. Defaults follow the data.
        recondition: Whether the burn-in finds the neighbors again in the warped space.
        prescale: For ess, first scales the inputs by a scaled Vecchia GP. Auto always does.
        calibrate: Whether to correct the variance from rows held out of the chains at first. By
            default auto does, from 300 rows on.
        start: A fit of the same model, usually to fewer rows, to start from.
        checkpoint: A file to save to as the fit goes. The same call then carries on from it.
        backend: ``"native"``, ``"xla"``, or ``"auto"`` for native where it can run.
        devices: JAX devices. They take a chain each, and any more share a chain's rows.
        seed: The same seed gives the same result on the same machine and backend.
        progress: Whether to show a bar, in a terminal or a notebook.
    """
    given, where = dict(locals()), Devices.of(devices)
    if not (start is None or isinstance(start, Posterior)):
        raise ValueError(f"start is {start!r}. Give a posterior from jaxdgp.fit or jaxdgp.load.")
    seed_run = None if start is None else start._run
    run, fixed = begin.prepare(x, y, given, seed_run, where), begin.fixed_values(given)
    keep = found = None
    if checkpoint is not None:
        keep = Checkpoint(checkpoint, origin(run, seed_run, fixed, bool(prescale)))
        found = keep.found()
    bar = progress_bar(progress, run.schedule.last, found.done if found else 0)
    with bar, keep or contextlib.nullcontext():
        if found is not None:
            run = found
        elif seed_run is not None and not transplant.outgrows(seed_run.coding, run.x):
            if calibrate is None:  # A chain too short to calibrate keeps the start's factor.
                run = replace(run, inflation=seed_run.inflation)
            run = begin.seeded(run, seed_run, *fixed, where)
        else:
            run = begin.afresh(run, given, where)
        return Posterior(driver.finish(run, where, bar, keep))
