"""`fit`, the one call that most users need."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from jaxdgp import _workflow
from jaxdgp._common.checks import TableLike
from jaxdgp._common.vocabulary import (
    Auto,
    Backend,
    Effort,
    KernelName,
    LatentMean,
    Method,
    Missing,
    NuggetWord,
    Outliers,
)
from jaxdgp._data.reading import read_runs
from jaxdgp._data.space import KEYWORDS
from jaxdgp._fitting.options import Options
from jaxdgp._posterior import Posterior
from jaxdgp._runtime.devices import Devices, DevicesLike, leads
from jaxdgp._runtime.progress import Progress

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Limits = tuple[float | None, float | None]


def fit(
    x: TableLike,
    y: TableLike,
    *,
    categorical: Sequence[int | str] | None = None,
    integer: Sequence[int | str] | None = None,
    periodic: Mapping[str | int, float] | None = None,
    bounds: Mapping[str | int, Any] | None = None,
    log: Sequence[int | str] | None = None,
    steps: Mapping[str | int, Any] | None = None,
    only_if: Mapping[str | int, str] | None = None,
    missing: Missing = "raise",
    outliers: Outliers = "set_aside",
    gradients: TableLike | None = None,
    lower: Posterior | None = None,
    limits: Limits | Mapping[str | int, Limits] | None = None,
    effort: Effort = "normal",
    candidates: Sequence[str] | None = None,
    layers: int | None = None,
    nodes: int | None = None,
    kernel: KernelName | Auto = "auto",
    m: int | Auto | None = "auto",
    nugget: float | NuggetWord = "estimate",
    noise: TableLike | None = None,
    method: Method = "auto",
    mean: LatentMean | None = None,
    amplitude: float | None = None,
    envelope: bool | None = None,
    priors: "Mapping[str, tuple[float, float] | Distribution] | None" = None,
    sweeps: int | None = None,
    burn: int | None = None,
    thin: int | None = None,
    chains: int | None = None,
    recondition: bool = True,
    prescale: bool = False,
    calibrate: bool | None = None,
    start: Posterior | None = None,
    checkpoint: str | os.PathLike | None = None,
    backend: Backend = "auto",
    devices: DevicesLike = None,
    seed: int = 0,
    progress: bool = True,
) -> Posterior:
    """Fits a surrogate to n runs of a simulator, in float64.

    By default it tries plain, smooth, additive and deep Gaussian processes, and small networks. It
    blends them by how well they predict runs which they have not seen, and calibrates its error
    bars on those. An option that is given is obeyed, and ``repr`` of the result says what was
    chosen.

    Args:
        x: (n, d) or (n,), the inputs in any units: an array, a list, or a pandas or polars frame.
            Columns of text, of truth values or of a categorical type are categories.
        y: (n,), the responses, or (n, q) for several outputs. Unlike ones get models of their own,
            and curves a few basis functions. If the options settle the model, they share it.
            An output of True and False, or of a few labels, gets a classifier.
        categorical: The names or numbers of columns whose numbers are codes for categories.
        integer: The names or numbers of inputs that take only whole numbers. Answers then do too.
        periodic: The period of each input that comes round again, such as ``{"angle": 360}``.
        bounds: ``(low, high)`` by name: the range that answers keep to, unless they are given
            another. By default it is that of the runs. A category takes a list of its levels, and
            one that no run has is predicted with wide error bars.
        log: The names or numbers of inputs that act, and are varied, on a logarithmic scale, and
            the names of outputs to fit on one.
        steps: By name, the sizes in which an input comes: a list, a step such as 0.5, or a series
            such as ``"E24"``. Answers keep to them, and the runs need not.
        only_if: By name, the condition under which an input applies, such as
            ``"cooling == 'fan'"``. Elsewhere it may be blank, and has no effect.
        missing: With ``"drop"``, a run whose response is NaN has failed. It is named in a warning,
            and informs only `Posterior.failure_probability`. A run that lacks only some outputs
            informs the others.
        outliers: By default a run that the others contradict is set aside, and a code such as −999
            is a failed run. A warning names both. ``"keep"`` fits every number as it stands.
        gradients: (n, d), or (n, d, q): the derivatives of ``y`` in the inputs, in their own units,
            with NaN for those that are unknown. A frame's columns are matched by name, as in
            ``dlift/dmach``. Those that contradict ``y`` are left out, and named in a warning.
        lower: The fit of a cheaper simulator of the same outputs. It is used if it helps to predict
            unseen runs. The result holds it, so one file has all the levels.
        limits: The range that a response cannot leave, such as ``(0, 1)`` or ``(0, None)``, or a
            dictionary of those by output. No mean, interval or path then leaves it.
        effort: ``"quick"`` tries only the cheapest models. ``"thorough"`` tries all of them, and
            runs their chains until they agree, or warns that they do not.
        candidates: The models to try, of ``"plain"``, ``"smooth"``, ``"censored"``,
            ``"additive"``, ``"warped"``, ``"deep"``, ``"varying_noise"`` and ``"networks"``. Each
            is tried, whatever it costs.
        layers: 1 is a plain GP with one lengthscale per input, and 2 or more a deep GP.
        nodes: The width of a deep GP's latent layers. Usually it is the number of inputs.
        kernel: ``"matern12"``, ``"matern32"``, ``"matern52"``, ``"matern72"``, ``"matern92"`` or
            ``"squared_exponential"``. For a deep GP and for map, ``"auto"`` is ``"matern52"``.
        m: How many nearby runs each run conditions on. None is the exact, dense model. ``"auto"``
            is exact with few runs, and 25 for ess and map.
        nugget: The noise variance as a share of the scale: ``"estimate"``, ``"varying"`` over the
            inputs, or a number, such as 1e-8 for a deterministic simulator.
        noise: In place of a nugget, each run's known noise variance, in ``y``'s units squared.
            With several outputs it may be (n, q).
        method: ``"auto"``; ``"ess"``, the published model and sampler; or ``"map"``, the
            scaled Vecchia GP, which has one layer.
        mean: The latent layers' prior mean: ``"warp"`` (the default for auto), ``"identity"``,
            or ``"zero"`` (the default for ess).
        amplitude: Fixes how far the latent nodes stray from that mean. 0 is a purely per-axis warp.
        envelope: Whether the size of the response's variation may change over the inputs. By
            default it may, for auto with latent layers.
        priors: For ``"theta"``, ``"latent_theta"``, ``"nugget"``, ``"amplitude"`` or ``"scale"``:
            a gamma's (shape, rate), or a NumPyro distribution. The scale's is an inverse gamma.
        sweeps: The length of each chain, with its burn-in. The default follows the data.
        burn: The first sweeps, which tune the chain and are not kept.
        thin: After the burn-in, one sweep in this many is kept as a draw.
        chains: The number of chains. Their draws are pooled.
        recondition: Whether the burn-in finds the neighbors again in the warped space.
        prescale: For ess, first scales the inputs by a scaled Vecchia GP. Auto always does.
        calibrate: Whether to correct the variance from out-of-sample errors. By default auto does.
        start: An earlier fit, usually to fewer rows, to start from. It is passed over if the runs
            lie far outside its range, or if the model should be chosen again, as it is for
            several outputs.
        checkpoint: A file to save to as the fit goes. The same call then carries on from it.
        backend: ``"native"``, ``"xla"``, or ``"auto"`` for native where it can run.
        devices: JAX devices. They take a chain each, and any more share a chain's rows.
        seed: The same seed gives the same result on the same machine and backend.
        progress: Whether to show a bar, in a terminal or a notebook.

    Returns:
        The fitted surrogate.

    Raises:
        ValueError: If the data or an option cannot be used, or the fit would not fit in memory.
            This comes before any long work, and says what to change.

    Example:
        >>> import numpy as np
        >>> x = np.linspace(0, 1, 20)
        >>> posterior = fit(x, np.sin(6 * x), layers=1, method="map")
        >>> posterior.predict([0.25]).mean.round(2)
        array([1.])
    """
    arguments = locals()  # The options and the declarations go on under their own names.
    chosen = {own.name: arguments[own.name] for own in fields(Options) if own.name in arguments}
    chosen["priors"] = {} if priors is None else priors
    options = Options(**chosen)
    for name, given in (("start", start), ("lower", lower)):
        if not (given is None or isinstance(given, Posterior)):
            raise ValueError(
                f"{name} is of type {type(given).__name__}. Give a posterior from jaxdgp.fit or "
                "jaxdgp.load."
            )
    earlier = None if start is None else start._fit
    runs = read_runs(
        x,
        y,
        noise,
        categorical=categorical,
        missing=missing,
        outliers=outliers,
        classifies=options.leaves_a_choice and not (candidates or lower),
        like=earlier.runs if earlier else None,
        gradients=gradients,
        limits=limits,
        **{name: arguments[name] for name in KEYWORDS},
    )
    where = Devices.of(devices)
    with Progress(progress and leads()) as bar:
        result = _workflow.fit(
            runs,
            options,
            lower=None if lower is None else lower._fit,
            start=earlier,
            checkpoint=checkpoint,
            devices=where,
            progress=bar,
        )
    return Posterior(result)
