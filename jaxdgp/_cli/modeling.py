"""The commands that fit a model to a table, or apply one to it."""

import time
import warnings
from argparse import Namespace
from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxdgp
from jaxdgp import _interface, functions, metrics
from jaxdgp._cli import matching, output, parser, questions
from jaxdgp._cli.columns import Choice
from jaxdgp._cli.tables import Table, as_csv


def _fit(options: Namespace, table: Table, runs: pd.DataFrame, chosen: Choice) -> None:
    inputs, targets = chosen
    settings = {name: value for name, value in vars(options).items() if name in parser.FIT_OPTIONS}
    if "start" in settings:
        settings["start"] = jaxdgp.load(settings["start"])
    if "priors" in settings:
        settings["priors"] = dict(settings["priors"])
    posterior = jaxdgp.fit(
        runs[inputs],
        runs[targets[0]] if len(targets) == 1 else runs[targets],
        noise=runs[options.noise] if options.noise else None,
        progress=not options.quiet,
        **settings,
    )
    _interface.with_table_notes(posterior, matching.notes(table)).save(options.output)
    print(f"{posterior}\n  predicts {', '.join(targets)} from {', '.join(inputs)}")
    _judge(posterior)


def _judge(posterior: jaxdgp.Posterior) -> None:
    """The model is saved by now, so a verdict that cannot be reached fails nothing."""
    try:
        print(f"\n{questions.in_words(posterior.validate())}")
    except (ValueError, FloatingPointError) as error:
        warnings.warn(f"The fit could not be validated. {error}", stacklevel=1)


def _update(options: Namespace, table: Table) -> None:
    posterior = jaxdgp.load(options.model)
    noise = None
    if _interface.has_known_noise(posterior) != bool(options.noise or table.has(matching.NOISE)):
        raise ValueError("Give --noise COLUMN if, and only if, the model had known noise.")
    if _interface.has_known_noise(posterior):
        name = table.find(options.noise or matching.NOISE)
        noise = table.numbers([name])[:, 0]
        if name == matching.NOISE:  # It is not one of the training table's columns.
            table.names.remove(name)
    x, y = _runs(table, posterior, options.target)

    new = _new_runs(posterior, x, y, table.path)
    noise = None if noise is None else noise[new]
    updated = posterior.update(x[new], y[new], noise=noise, progress=not options.quiet)
    if options.output == options.model:
        _refuse_to_spoil(posterior, updated)
    updated.save(options.output)
    print(updated)
    _judge(updated)


def _new_runs(posterior: jaxdgp.Posterior, x: np.ndarray, y: np.ndarray, path: str) -> np.ndarray:
    """Which rows the model lacks, so that one growing table can serve a whole campaign."""
    old = set(map(tuple, np.column_stack([posterior.x, posterior.y])))
    new = np.array([tuple(row) not in old for row in np.column_stack([x, y])])
    if not new.any():
        raise ValueError(f"The model already has every run in {path}. Give it new ones.")
    if not new.all():
        print(f"The model already has {np.sum(~new):,} of these runs. Adding {new.sum():,}.")
    return new


def _refuse_to_spoil(old: jaxdgp.Posterior, updated: jaxdgp.Posterior) -> None:
    """One mistyped response can ruin a fit, and the model's own file may be the only copy."""
    if _interface.unfit_outputs(updated) and not _interface.unfit_outputs(old):
        _judge(updated)
        raise ValueError(
            "The new runs spoil the fit, so the model was left as it was. Check them, or give -o "
            "with another name to keep this fit too."
        )


def _runs(
    table: Table, posterior: jaxdgp.Posterior, targets: list[str] | None
) -> tuple[np.ndarray, np.ndarray]:
    """A table's inputs and responses, in the model's order."""
    inputs, targets = matching.for_model(table, posterior, scored=True, targets=targets)
    count = len(_interface.outputs(posterior))
    if len(targets) != count:
        raise ValueError(f"The model has {count} targets. Give --target for each.")
    x, y = np.split(table.numbers(inputs + targets), [len(inputs)], axis=1)
    return x, y


def _predict(options: Namespace, table: Table) -> None:
    posterior = jaxdgp.load(options.model)
    chosen = matching.for_model(table, posterior, scored=False)
    prediction = posterior.predict(table.numbers(chosen.inputs))
    values = np.column_stack([prediction.mean, prediction.std, *prediction.interval(options.level)])
    words = "mean", "std", "lower", "upper"
    names = [word + suffix for word in words for suffix in _suffixes(posterior)]
    output.write(options.output, as_csv(zip(names, values.T, strict=True)))


def _suffixes(posterior: jaxdgp.Posterior) -> list[str]:
    """What follows a result's name, to say which of several outputs it is for."""
    outputs = _interface.outputs(posterior)
    if len(outputs) == 1:
        return [""]
    names = outputs.names or range(1, len(outputs) + 1)
    return [f"_{name}".replace(";", "_").replace("\t", "_") for name in names]


def _scores(y: np.ndarray, prediction: jaxdgp.Prediction, k: int, level: float) -> dict[str, float]:
    """Those of output ``k``."""
    low, high = prediction.interval(level)
    each = y, prediction.mean, prediction.std, low, high
    y, mean, std, low, high = (values.reshape(len(y), -1)[:, k] for values in each)
    scores = {"rmse": metrics.rmse(y, mean)}
    if y.all():
        scores["rmspe"] = metrics.rmspe(y, mean)
    scores["crps"] = metrics.crps(y, mean, std)
    scores["coverage"] = float(np.mean((low <= y) & (y <= high)))
    return scores


def _score(options: Namespace, table: Table) -> None:
    posterior = jaxdgp.load(options.model)
    x, y = _runs(table, posterior, options.target)
    prediction = posterior.predict(x)
    for k, suffix in enumerate(_suffixes(posterior)):
        for name, value in _scores(y, prediction, k, options.level).items():
            print(name + suffix, f"{value:.6g}")


def _demo(options: Namespace) -> None:
    x = functions.latin_hypercube(500, 2, seed=0)
    x_test = functions.latin_hypercube(500, 2, seed=1)
    print(f"The Schaffer function, 500 runs, on the {jaxdgp.backend()} backend")
    print(f"{'':<16}{'RMSE':>9}{'CRPS':>9}{'in 95%':>9}{'seconds':>9}", flush=True)
    posteriors = {}
    for name, settings in (("stationary GP", {"layers": 1, "method": "map"}), ("default fit", {})):
        began = time.perf_counter()
        posteriors[name] = jaxdgp.fit(x, functions.schaffer(x), **settings)
        prediction = posteriors[name].predict(x_test)
        s = _scores(functions.schaffer(x_test), prediction, 0, 0.95)
        seconds = time.perf_counter() - began
        print(f"{name:<16}{s['rmse']:>9.4f}{s['crps']:>9.4f}{s['coverage']:>9.1%}{seconds:>9.0f}")
    questions.write_report(posteriors["default fit"], options.output)


COMMANDS: dict[str, Callable[..., None]] = {
    "fit": _fit,
    "update": _update,
    "predict": _predict,
    "score": _score,
    "demo": _demo,
}
