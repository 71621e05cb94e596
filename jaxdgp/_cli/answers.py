"""From the options of each question to its result in `jaxdgp.analysis`."""

import functools
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from jaxdgp import analysis
from jaxdgp._cli import asking, measuring
from jaxdgp._fitted import fit_of
from jaxdgp._posterior import Posterior
from jaxdgp._runtime.progress import Progress


def _sensitivity(options: Namespace, posterior: Posterior) -> analysis.Sobol | analysis.Shapley:
    if options.shapley and (options.pairs or options.groups):
        raise ValueError("--pairs and --groups are for Sobol indices. Leave out --shapley.")
    inputs = fit_of(posterior).runs.inputs
    groups = {
        name: [asking.title(each, posterior, inputs, "--groups") for each in own]
        for name, own in options.groups or ()
    }
    function = functools.partial(analysis.sobol, groups=groups, pairs=options.pairs)
    with Progress(True, "sensitivity", fleeting=True):
        return (analysis.shapley if options.shapley else function)(
            posterior,
            **asking.variation(options, posterior, with_bounds=True),
            output=options.target and asking.target(options, posterior),
            seed=options.seed,
        )


def _optimum(options: Namespace, posterior: Posterior) -> analysis.Optimum:
    return analysis.optimum(
        posterior,
        asking.entries(options, posterior, "bounds"),
        options.maximize,
        output=asking.target(options, posterior),
        constraints=options.constraints,
        tolerances=asking.entries(options, posterior, "tolerances"),
        reliability=options.reliability,
        seed=options.seed,
    )


def _pareto(options: Namespace, posterior: Posterior) -> analysis.Pareto:
    return analysis.pareto(
        posterior,
        **asking.objectives(options, posterior),
        constraints=options.constraints,
        bounds=asking.entries(options, posterior, "bounds"),
        reliability=options.reliability,
        seed=options.seed,
    )


def _exceedance(options: Namespace, posterior: Posterior) -> analysis.Exceedance:
    return analysis.exceedance(
        posterior,
        options.above if options.below is None else options.below,
        **asking.variation(options, posterior, with_bounds=True),
        below=options.below is not None,
        output=asking.target(options, posterior),
        seed=options.seed,
    )


def _chance(options: Namespace, posterior: Posterior) -> analysis.Chance:
    varying = asking.variation(options, posterior, with_bounds=True)
    return analysis.chance(posterior, options.conditions, **varying, seed=options.seed)


def _distribution(options: Namespace, posterior: Posterior) -> analysis.Distribution:
    return analysis.distribution(
        posterior,
        **asking.variation(options, posterior, with_bounds=True),
        output=options.target and asking.target(options, posterior),
        seed=options.seed,
    )


ANSWERS: dict[str, Callable[[Namespace, Posterior], Any]] = {
    "sensitivity": _sensitivity,
    "optimum": _optimum,
    "pareto": _pareto,
    "exceedance": _exceedance,
    "chance": _chance,
    "distribution": _distribution,
    "calibrate": functools.partial(measuring.answer, rules_out=False),
    "history-match": functools.partial(measuring.answer, rules_out=True),
}
